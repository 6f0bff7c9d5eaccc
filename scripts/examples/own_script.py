"""sumo-bridge in a TraCI script of your own: python own_script.py SCENARIO.sumocfg OUT"""

import sys

import sumolib
import traci

import sumo_bridge

traci.start([sumolib.checkBinary("sumo"), "-c", sys.argv[1], "--no-step-log"])
with sumo_bridge.attach(traci, model="balancing", out=sys.argv[2]) as bridge:
    while traci.simulation.getMinExpectedNumber() > 0:
        traci.simulationStep()
traci.close()
print(f"{bridge.summary['managed_share']:.0%} of the traffic used the managed lane.")
