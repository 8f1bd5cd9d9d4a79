# A host on a switch's mirror port, or at the end of an ERSPAN or VXLAN mirror.

capture:
  interfaces: [mirror0]
  promiscuous: true              # none of the frames are addressed to this host
  decapsulate: true              # count what is inside a mirror's tunnel, and any other
  local_networks: [10.0.0.0/8, "fd00::/8"]   # this host's own addresses say nothing here
  buffer: 64MiB

views:
  flows:
    memory: 1MiB
  hosts:
    key: [local_addr, direction]
    top: 50
  vlans:
    key: [vlan]

host:
  conntrack: false
