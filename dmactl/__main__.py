from dmactl.cli import main

main()
