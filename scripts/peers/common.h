/* What the benchmark's DPDK programs share. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_ethdev.h>

#define BURST 64

static void must(int ok, const char *what)
{
	if (!ok)
		rte_exit(EXIT_FAILURE, "%s failed\n", what);
}

/* Starts ports 0 and 1 on a new pool. */
static struct rte_mempool *start_ports(unsigned mbufs)
{
	struct rte_eth_conf conf = {0};
	struct rte_mempool *pool =
		rte_pktmbuf_pool_create("pool", mbufs, 512, 0, RTE_MBUF_DEFAULT_BUF_SIZE, 0);

	must(pool != NULL, "making the pool");
	for (uint16_t port = 0; port < 2; port++) {
		must(rte_eth_dev_configure(port, 1, 1, &conf) == 0, "configuring a port");
		must(rte_eth_rx_queue_setup(port, 0, 1024, 0, NULL, pool) == 0, "a receive queue");
		must(rte_eth_tx_queue_setup(port, 0, 1024, 0, NULL) == 0, "a transmit queue");
		must(rte_eth_dev_start(port) == 0, "starting a port");
	}
	return pool;
}

/* Set at the start, so that the first answer says that the program is ready. */
static volatile sig_atomic_t asked = 1;

/* The handler for SIGUSR1. */
static inline void ask(int signal __rte_unused)
{
	asked = 1;
}

static inline void answer_if_asked(uint64_t received, uint64_t sent)
{
	if (unlikely(asked)) {
		asked = 0;
		printf("counts %" PRIu64 " %" PRIu64 "\n", received, sent);
		fflush(stdout);
	}
}
