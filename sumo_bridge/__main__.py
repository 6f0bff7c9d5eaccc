from sumo_bridge.cli.__init__ import main

main()
