"""Find the witnesses that the checker asks for, and word its verdict. Nothing here can make a set count as proved."""
