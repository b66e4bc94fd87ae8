from epinoise.cli import main

main()
