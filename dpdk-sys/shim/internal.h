/* What the shim's files share, and Rust does not see. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/** This thread is starting the EAL, which probes the devices. */
extern _Thread_local bool weir_is_probing;

/** Has `weir_port_fault` follow the port. */
int weir_port_listen_for_faults(uint16_t port);
