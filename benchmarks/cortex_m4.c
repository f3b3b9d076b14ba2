/* The start-up of QEMU's board mps2-an386, and its timer. With `-icount shift=0` an instruction takes a nanosecond. */
#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TIMER 0x40000000 /* it counts down, at 25 MHz */

void _start(void);

static void reset(void) {
    REGISTER(0xE000ED88) |= 0xF << 20; /* the floating-point unit */
    REGISTER(TIMER + 8) = UINT32_MAX;
    REGISTER(TIMER) = 1;
    _start();
}

__attribute__((section(".vectors"))) void (*const vectors[])(void) = {(void (*)(void))0x20200000, reset};

double instructions(void) { return 40.0 * (UINT32_MAX - REGISTER(TIMER + 4)); }
