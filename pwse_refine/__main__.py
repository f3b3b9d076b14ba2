from pwse_refine.cli.main import entry

entry()
