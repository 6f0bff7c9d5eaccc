from sumo_bridge.commands.cli import main

main()
