/* What Rust sees of DPDK. No DPDK header is included here, so no DPDK layout leaks out.
 * A function that returns int gives a negative errno on failure. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct rte_mempool;
struct rte_ring;

/* Bound directly. The shim includes DPDK's own declarations too, so a mismatch does not compile. */
int rte_eal_cleanup(void);
int rte_eal_remote_launch(int (*function)(void *), void *argument, unsigned int lcore);
int rte_eal_wait_lcore(unsigned int lcore);
int rte_pdump_init(void);
int rte_pdump_uninit(void);
unsigned int rte_mempool_avail_count(const struct rte_mempool *pool);
void rte_mempool_free(struct rte_mempool *pool);
int rte_eth_dev_get_port_by_name(const char *name, uint16_t *port);
int rte_eth_dev_set_link_up(uint16_t port);
int rte_eth_dev_set_link_down(uint16_t port);
int rte_eth_dev_start(uint16_t port);
int rte_eth_dev_stop(uint16_t port);
int rte_eth_dev_close(uint16_t port);
int rte_eth_promiscuous_enable(uint16_t port);
int rte_eth_allmulticast_enable(uint16_t port);
const char *rte_version(void);

typedef void (*weir_log_sink)(bool is_error, const char *text, size_t length);

int weir_eal_init(int argc, char **argv, weir_log_sink sink);
/** For a sink to ask of the message that it has been given. */
bool weir_log_is_warning(void);
/** 2211 for DPDK 22.11. */
uint32_t weir_dpdk_release(void);
/** Where the EAL finds its plug-ins. */
const char *weir_driver_folder(void);
bool weir_iova_is_physical(void);
unsigned int weir_max_lcores(void);
uint64_t weir_cycles(void);

/** Waits until the interrupt thread is between two events, and keeps it there for good. */
void weir_interrupts_stop(void);
/** A packet core calls it before and after each burst on a memif port. */
void weir_mark_burst_edge(void);

/** The start of `rte_mbuf`, as far as the per-packet path reads it. */
struct weir_mbuf {
	uint8_t *buf_addr;
	uint64_t buf_iova;
	uint16_t data_off;
	uint16_t refcnt;
	uint16_t nb_segs;
	uint16_t port;
	uint64_t ol_flags;
	uint32_t packet_type;
	uint32_t pkt_len;
	uint16_t data_len;
	uint16_t vlan_tci;
	uint32_t hash[2];
	uint16_t vlan_tci_outer;
};

#define WEIR_VLAN_STRIPPED (1 << 6)
#define WEIR_QINQ_STRIPPED (1 << 15)

/** With `dense`, an mbuf may straddle pages, which only a device that does DMA minds. */
int weir_pool_create(const char *name, uint32_t mbufs, uint32_t cache, uint16_t frame_bytes,
		     int socket, bool dense, struct rte_mempool **pool);
/** A pool in the caller's `memory`, which has `weir_mbuf_overhead` and `frame_bytes` for each mbuf.
 * Only the `first` are made. No device or other process can reach them. */
int weir_pool_create_in(const char *name, uint32_t mbufs, uint32_t cache, uint16_t frame_bytes,
			uint8_t *memory, uint32_t first, struct rte_mempool **pool);
/** The distance from one mbuf to the next in that memory. */
size_t weir_pool_stride(const struct rte_mempool *pool);
/** Makes the next `count` mbufs of such a pool, which other threads may be using. */
void weir_pool_grow(struct rte_mempool *pool, uint8_t *memory, uint32_t count);
bool weir_pool_can_give(struct rte_mempool *pool, uint32_t count);
/** The most that one mbuf takes beyond its frame. */
uint32_t weir_mbuf_overhead(void);
/** A copy of `bytes`, chained if need be. Null if the pool is empty. */
struct weir_mbuf *weir_mbuf_from(struct rte_mempool *pool, const uint8_t *bytes, uint32_t length);
/** Copies the whole frame, however it is chained, to `bytes`, which has room for its length. */
void weir_mbuf_copy(const struct weir_mbuf *mbuf, uint8_t *bytes);
void weir_mbufs_free(struct weir_mbuf *const *mbufs, size_t count);

struct weir_descriptor_limits {
	uint16_t min;
	uint16_t max;
};

struct weir_port_info {
	const char *driver;
	uint32_t max_rx_frame;
	uint16_t min_mtu;
	uint16_t max_mtu;
	uint16_t max_rx_queues;
	uint16_t max_tx_queues;
	uint16_t max_tx_segments;
	struct weir_descriptor_limits rx_descriptors;
	struct weir_descriptor_limits tx_descriptors;
	/** It can hash some of IP, TCP and UDP. */
	bool rss;
	bool rx_chains;
	bool tx_chains;
};

struct weir_port_setup {
	uint16_t mtu;
	uint16_t rx_queues;
	uint16_t tx_queues;
	uint16_t rx_descriptors;
	uint16_t tx_descriptors;
	bool rss;
	bool rx_chains;
	bool tx_chains;
};

struct weir_port_stats {
	uint64_t received;
	uint64_t sent;
	uint64_t missed;
	uint64_t rx_errors;
	uint64_t tx_errors;
	uint64_t no_mbuf;
};

/** How many ports the device of this name has made. `port` is the last of them. */
uint32_t weir_ports_of_device(const char *device, uint16_t *port);
int weir_port_get_info(uint16_t port, struct weir_port_info *info);
bool weir_driver_is_in_use(const char *driver);
/** On failure, `step` names what failed. */
int weir_port_start(uint16_t port, const struct weir_port_setup *setup, struct rte_mempool *pool,
		    const char **step);
/** The same, with `rss_hf` in place of the usual fields if `setup` asks for RSS. */
int weir_port_start_with_rss(uint16_t port, const struct weir_port_setup *setup, uint64_t rss_hf,
			     struct rte_mempool *pool, const char **step);

/** After configuring, also set the MTU by the driver's call for it. */
#define WEIR_START_SET_MTU 1
/** Let a full receive queue hold up the others, where it would otherwise drop. */
#define WEIR_START_NO_RX_DROP 2

/** The same, with `WEIR_START_*` flags. An `rss_hf` of 0 is the usual fields. */
int weir_port_start_with_flags(uint16_t port, const struct weir_port_setup *setup, uint64_t rss_hf,
			       uint32_t flags, struct rte_mempool *pool, const char **step);

#define WEIR_FAULT_RESET 1
#define WEIR_FAULT_REMOVED 2
#define WEIR_FAULT_NOT_RECOVERED 3

/** The last `WEIR_FAULT_*` since the start, or 0. After any, the port's queues are dead. */
uint32_t weir_port_fault(uint16_t port);
/** Runs the timers of the drivers that the calling thread has started. */
void weir_run_timers(void);
/** Whether the driver has asked for a reset since the start. Its queues are then dead. */
bool weir_port_needs_reset(uint16_t port);
int weir_port_disable_pause(uint16_t port);
/** The same, even if pause reads as off. It may restart the link. */
int weir_port_force_pause_off(uint16_t port);
/** Whether the link is up. `mbit_per_second` is 0 when unknown. */
bool weir_port_link(uint16_t port, uint32_t *mbit_per_second);
int weir_port_get_stats(uint16_t port, struct weir_port_stats *stats);
/** The sum of the receive queues' error counters. */
int weir_port_get_queue_errors(uint16_t port, uint64_t *errors);
uint16_t weir_rx_burst(uint16_t port, uint16_t queue, struct weir_mbuf **mbufs, uint16_t count);
uint16_t weir_tx_burst(uint16_t port, uint16_t queue, struct weir_mbuf **mbufs, uint16_t count);

/* DPDK's `RTE_ETH_RSS_*`. The shim does not compile if they differ. */
#define WEIR_RSS_IP 0xa38c
#define WEIR_RSS_TCP 0x10410
#define WEIR_RSS_UDP 0x20820
#define WEIR_RSS_L3_SRC_ONLY_BIT 63
#define WEIR_RSS_L3_DST_ONLY_BIT 62

#define WEIR_RSS_RULES 6

/** The device's `flow_type_rss_offloads`, or 0. */
uint64_t weir_port_rss_offloads(uint16_t port);
/** Has a started port hash IP, TCP and UDP by `side`, an `RTE_ETH_RSS_L3_*_ONLY`. It stops at the
 * first rule that is refused, and says how many of the `WEIR_RSS_RULES` were taken. */
uint32_t weir_port_add_rss_rules(uint16_t port, uint64_t side);

int weir_ring_create(const char *name, uint32_t slots, struct rte_ring **ring);
/** Frees the ring and the mbufs left in it. */
void weir_ring_destroy(struct rte_ring *ring);
/** Returns the new port's number. */
int weir_port_from_rings(const char *name, struct rte_ring *rx, struct rte_ring *tx);
