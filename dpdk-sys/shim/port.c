/* Ports. What to ask of one is decided in Rust; this file only speaks DPDK's structures. */
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>
#include <rte_ring.h>

#include "internal.h"
#include "shim.h"

/* i40e hashes by packet type, so asking for IP alone leaves TCP and UDP on one queue. */
#define RSS_WANTED (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP)

int weir_port_get_info(uint16_t port, struct weir_port_info *info)
{
	struct rte_eth_dev_info device;
	int result = rte_eth_dev_info_get(port, &device);
	if (result != 0)
		return result;

	*info = (struct weir_port_info){
		.driver = device.driver_name ? device.driver_name : "",
		.max_rx_frame = device.max_rx_pktlen,
		.min_mtu = device.min_mtu,
		.max_mtu = device.max_mtu,
		.max_rx_queues = device.max_rx_queues,
		.max_tx_queues = device.max_tx_queues,
		.max_tx_segments = device.tx_desc_lim.nb_mtu_seg_max,
		.rx_descriptors = {device.rx_desc_lim.nb_min, device.rx_desc_lim.nb_max},
		.tx_descriptors = {device.tx_desc_lim.nb_min, device.tx_desc_lim.nb_max},
		.rss = device.flow_type_rss_offloads & RSS_WANTED,
		.rx_chains = device.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER,
		.tx_chains = device.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
	};
	return 0;
}

bool weir_driver_is_in_use(const char *driver)
{
	uint16_t port;
	RTE_ETH_FOREACH_DEV(port) {
		struct weir_port_info info;
		if (weir_port_get_info(port, &info) == 0 && strcmp(info.driver, driver) == 0)
			return true;
	}
	return false;
}

uint32_t weir_ports_of_device(const char *device, uint16_t *found)
{
	uint32_t count = 0;
	uint16_t port;
	RTE_ETH_FOREACH_DEV(port) {
		struct rte_eth_dev_info info;
		if (rte_eth_dev_info_get(port, &info) == 0 && info.device != NULL &&
		    strcmp(rte_dev_name(info.device), device) == 0) {
			*found = port;
			count++;
		}
	}
	return count;
}

#define TRY(what, call)                \
	do {                           \
		int result = (call);   \
		if (result < 0) {      \
			*step = what;  \
			return result; \
		}                      \
	} while (0)

int weir_port_start(uint16_t port, const struct weir_port_setup *setup, struct rte_mempool *pool,
		    const char **step)
{
	return weir_port_start_with_flags(port, setup, 0, 0, pool, step);
}

int weir_port_start_with_rss(uint16_t port, const struct weir_port_setup *setup, uint64_t rss_hf,
			     struct rte_mempool *pool, const char **step)
{
	return weir_port_start_with_flags(port, setup, rss_hf, 0, pool, step);
}

int weir_port_start_with_flags(uint16_t port, const struct weir_port_setup *setup, uint64_t rss_hf,
			       uint32_t flags, struct rte_mempool *pool, const char **step)
{
	struct rte_eth_dev_info device;
	TRY("describe itself", rte_eth_dev_info_get(port, &device));

	/* No other offload: each would alter frames or turn off the vector paths. */
	struct rte_eth_conf conf = {
		.rxmode.mtu = setup->mtu,
		.rxmode.offloads = setup->rx_chains ? RTE_ETH_RX_OFFLOAD_SCATTER : 0,
		.txmode.offloads = setup->tx_chains ? RTE_ETH_TX_OFFLOAD_MULTI_SEGS : 0,
		.intr_conf.rmv = (*device.dev_flags & RTE_ETH_DEV_INTR_RMV) != 0,
	};
	if (setup->rss) {
		/* The key is left to the driver, since NICs differ in its length. */
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf =
			rss_hf != 0 ? rss_hf : device.flow_type_rss_offloads & RSS_WANTED;
	}
	TRY("take its settings",
	    rte_eth_dev_configure(port, setup->rx_queues, setup->tx_queues, &conf));
	if (flags & WEIR_START_SET_MTU)
		TRY("set its MTU", rte_eth_dev_set_mtu(port, setup->mtu));

	uint16_t rx_descriptors = setup->rx_descriptors, tx_descriptors = setup->tx_descriptors;
	TRY("size its rings",
	    rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_descriptors, &tx_descriptors));

	/* The rings go where the pool is: the port's own node may be unknown, or have no memory. */
	struct rte_eth_rxconf rx = device.default_rxconf;
	rx.offloads = conf.rxmode.offloads;
	/* One full queue must not stall the others. */
	rx.rx_drop_en |= setup->rx_queues > 1 && !(flags & WEIR_START_NO_RX_DROP);
	for (uint16_t queue = 0; queue < setup->rx_queues; queue++)
		TRY("set up a receive queue",
		    rte_eth_rx_queue_setup(port, queue, rx_descriptors, pool->socket_id, &rx, pool));

	struct rte_eth_txconf tx = device.default_txconf;
	tx.offloads = conf.txmode.offloads;
	for (uint16_t queue = 0; queue < setup->tx_queues; queue++)
		TRY("set up a transmit queue",
		    rte_eth_tx_queue_setup(port, queue, tx_descriptors, pool->socket_id, &tx));

	TRY("start", rte_eth_dev_start(port));
	/* Only now, since a virtual function may be reset in the course of its set-up. */
	TRY("report faults", weir_port_listen_for_faults(port));
	return 0;
}

static int turn_pause_off(uint16_t port, bool even_if_off)
{
	struct rte_eth_fc_conf pause;
	int result = rte_eth_dev_flow_ctrl_get(port, &pause);
	if (result != 0 || (pause.mode == RTE_ETH_FC_NONE && !even_if_off))
		return result;
	pause.mode = RTE_ETH_FC_NONE;
	return rte_eth_dev_flow_ctrl_set(port, &pause);
}

int weir_port_disable_pause(uint16_t port)
{
	return turn_pause_off(port, false);
}

int weir_port_force_pause_off(uint16_t port)
{
	return turn_pause_off(port, true);
}

bool weir_port_link(uint16_t port, uint32_t *mbit_per_second)
{
	struct rte_eth_link link;
	bool up = rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;

	*mbit_per_second = up && link.link_speed != RTE_ETH_SPEED_NUM_UNKNOWN ? link.link_speed : 0;
	return up;
}

int weir_port_get_stats(uint16_t port, struct weir_port_stats *stats)
{
	struct rte_eth_stats read;
	int result = rte_eth_stats_get(port, &read);
	if (result != 0)
		return result;

	*stats = (struct weir_port_stats){
		.received = read.ipackets,
		.sent = read.opackets,
		.missed = read.imissed,
		.rx_errors = read.ierrors,
		.tx_errors = read.oerrors,
		.no_mbuf = read.rx_nombuf,
	};
	return 0;
}

/* By their names, since DPDK 25.11 has taken them out of `rte_eth_stats`. */
int weir_port_get_queue_errors(uint16_t port, uint64_t *errors)
{
	uint64_t ids[16], values[RTE_DIM(ids)];
	unsigned int count = 0;

	for (; count < RTE_DIM(ids); count++) {
		char name[RTE_ETH_XSTATS_NAME_SIZE];
		snprintf(name, sizeof(name), "rx_q%u_errors", count);
		if (rte_eth_xstats_get_id_by_name(port, name, &ids[count]) != 0)
			break;
	}
	if (count == 0 || rte_eth_xstats_get_by_id(port, ids, values, count) != (int)count)
		return -ENOTSUP;
	*errors = 0;
	while (count > 0)
		*errors += values[--count];
	return 0;
}

uint16_t weir_rx_burst(uint16_t port, uint16_t queue, struct weir_mbuf **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, (struct rte_mbuf **)mbufs, count);
}

uint16_t weir_tx_burst(uint16_t port, uint16_t queue, struct weir_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, (struct rte_mbuf **)mbufs, count);
}

int weir_ring_create(const char *name, uint32_t slots, struct rte_ring **ring)
{
	*ring = rte_ring_create(name, slots, SOCKET_ID_ANY,
				RING_F_SP_ENQ | RING_F_SC_DEQ | RING_F_EXACT_SZ);
	return *ring == NULL ? -rte_errno : 0;
}

void weir_ring_destroy(struct rte_ring *ring)
{
	for (void *mbuf; rte_ring_dequeue(ring, &mbuf) == 0;)
		rte_pktmbuf_free(mbuf);
	rte_ring_free(ring);
}

int weir_port_from_rings(const char *name, struct rte_ring *rx, struct rte_ring *tx)
{
	/* The ring driver is a plug-in. Linking to it would make every user install it. */
	char library[32];
	snprintf(library, sizeof(library), "librte_net_ring.so.%d",
		 RTE_VER_YEAR + (RTE_VER_MONTH >= 11));
	void *driver = dlopen(library, RTLD_NOW | RTLD_NOLOAD);
	__typeof__(&rte_eth_from_rings) create = driver ? dlsym(driver, "rte_eth_from_rings") : NULL;
	if (create == NULL)
		return -ENOTSUP;

	int port = create(name, &rx, 1, &tx, 1, SOCKET_ID_ANY);
	return port < 0 ? -(rte_errno ? rte_errno : ENOSPC) : port;
}
