from sumo_bridge.cli import main

main()
