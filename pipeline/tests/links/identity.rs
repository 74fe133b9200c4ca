//! Whose a frame is: by VLAN, as multicast, or as the network's own.
