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

typedef void (*weir_log_sink)(bool is_error, const char *text, size_t length);

int weir_eal_init(int argc, char **argv, weir_log_sink sink);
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
bool weir_pool_can_give(struct rte_mempool *pool, uint32_t count);
/** The most that one mbuf takes beyond its frame. */
uint32_t weir_mbuf_overhead(void);
/** A copy of `bytes`, chained if need be. Null if the pool is empty. */
struct weir_mbuf *weir_mbuf_from(struct rte_mempool *pool, const uint8_t *bytes, uint32_t length);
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

int weir_port_get_info(uint16_t port, struct weir_port_info *info);
bool weir_driver_is_in_use(const char *driver);
/** On failure, `step` names what failed. */
int weir_port_start(uint16_t port, const struct weir_port_setup *setup, struct rte_mempool *pool,
		    const char **step);
/** The same, with `rss_hf` in place of the usual fields if `setup` asks for RSS. */
int weir_port_start_with_rss(uint16_t port, const struct weir_port_setup *setup, uint64_t rss_hf,
			     struct rte_mempool *pool, const char **step);
/** Whether the driver has asked for a reset since the start. Its queues are then dead. */
bool weir_port_needs_reset(uint16_t port);
int weir_port_disable_pause(uint16_t port);
/** Whether the link is up. `mbit_per_second` is 0 when unknown. */
bool weir_port_link(uint16_t port, uint32_t *mbit_per_second);
int weir_port_get_stats(uint16_t port, struct weir_port_stats *stats);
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
