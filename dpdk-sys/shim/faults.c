/* The ways in which DPDK tells that a device has stopped working. */
#include <stdatomic.h>

#include <rte_dev.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_timer.h>

#include "internal.h"
#include "shim.h"

static atomic_uint faults[RTE_MAX_ETHPORTS];

static int note_port_event(uint16_t port, enum rte_eth_event_type event __rte_unused, void *fault,
			   void *result __rte_unused)
{
	faults[port] = (uintptr_t)fault;
	return 0;
}

/* VFIO asks for a device back before the kernel removes or unbinds it, and waits until it has it. */
static void note_device_event(const char *name __rte_unused, enum rte_dev_event_type event,
			      void *port)
{
	if (event == RTE_DEV_EVENT_REMOVE)
		faults[(uintptr_t)port] = WEIR_FAULT_REMOVED;
}

int weir_port_listen_for_faults(uint16_t port)
{
	static const struct {
		enum rte_eth_event_type event;
		uintptr_t fault;
	} events[] = {
		{RTE_ETH_EVENT_INTR_RESET, WEIR_FAULT_RESET},
		{RTE_ETH_EVENT_INTR_RMV, WEIR_FAULT_REMOVED},
		{RTE_ETH_EVENT_RECOVERY_FAILED, WEIR_FAULT_NOT_RECOVERED},
	};
	struct rte_eth_dev_info info;
	int result = rte_eth_dev_info_get(port, &info);

	for (size_t i = 0; result == 0 && i < RTE_DIM(events); i++)
		result = rte_eth_dev_callback_register(port, events[i].event, note_port_event,
						       (void *)events[i].fault);
	if (result == 0 && info.device != NULL)
		result = rte_dev_event_callback_register(rte_dev_name(info.device), note_device_event,
							 (void *)(uintptr_t)port);
	return result;
}

uint32_t weir_port_fault(uint16_t port)
{
	return faults[port];
}

bool weir_port_needs_reset(uint16_t port)
{
	return faults[port] == WEIR_FAULT_RESET;
}

void weir_run_timers(void)
{
	/* It does nothing unless a driver has set the timers up. */
	if (rte_lcore_id() < RTE_MAX_LCORE)
		rte_timer_manage();
}
