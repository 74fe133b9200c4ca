/* rte_sched holding an ISP's subscribers to their plans and ceilings, on one core.
 *
 *   tree EAL_ARGS -- MBUFS SUBSCRIBERS SUBPORTS SUBPORT_BITS_PER_S PLAN_BITS_PER_S DEQUEUE CIRCLES
 *
 * rte_fib finds subscriber n from the destination, which is in address_of(n) or prefix_of(n) of
 * weirlab/subscribers.py. They are a pipe of subport n % SUBPORTS, with one queue and no AQM.
 *
 * Frames go from port 0 to port 1. If CIRCLES is 1, port 1 gives back what it is sent: once port 0
 * has run dry they are taken from there, and to lose one is an error.
 *
 * For each SIGUSR1 it prints the packets received and sent so far.
 */
#include "common.h"
#include <rte_fib.h>
#include <rte_fib6.h>
#include <rte_ip.h>
#include <rte_sched.h>

#define PORT_BYTES_PER_S (400000000000 / 8)
/* All that one subscriber has in flight. */
#define QUEUE_PACKETS 16
/* Every frame has one VLAN tag. */
#define IP_OFFSET (sizeof(struct rte_ether_hdr) + sizeof(struct rte_vlan_hdr))

struct prefixes {
	struct rte_fib *ipv4;
	struct rte_fib6 *ipv6;
};

static struct prefixes new_prefixes(uint32_t subscribers)
{
	struct rte_fib_conf ipv4 = {.type = RTE_FIB_DIR24_8, .max_routes = 2 * subscribers};
	struct rte_fib6_conf ipv6 = {.type = RTE_FIB6_TRIE, .max_routes = 2 * subscribers};

	ipv4.dir24_8.nh_sz = RTE_FIB_DIR24_8_2B;
	ipv4.dir24_8.num_tbl8 = 1024;
	/* The trie reserves four groups for each /56, however many they share. */
	ipv6.trie.nh_sz = RTE_FIB6_TRIE_4B;
	ipv6.trie.num_tbl8 = 5 * subscribers;

	struct prefixes tables = {rte_fib_create("ipv4", 0, &ipv4), rte_fib6_create("ipv6", 0, &ipv6)};
	must(tables.ipv4 != NULL && tables.ipv6 != NULL, "making the prefix tables");
	for (uint32_t n = 0; n < subscribers; n++) {
		uint8_t prefix[16] = {0x20, 0x01, 0x0d, 0xb8, n >> 16, n >> 8, n};

		must(rte_fib_add(tables.ipv4, RTE_IPV4(100, 64, 0, 0) + n, 32, n) == 0, "an address");
		must(rte_fib6_add(tables.ipv6, prefix, 56, n) == 0, "a prefix");
	}
	return tables;
}

/* 2 ms at the rate, and at least two full frames. */
static uint64_t bucket_bytes(uint64_t rate)
{
	return RTE_MAX(rate / 500, 3200u);
}

static struct rte_sched_port *new_scheduler(uint32_t subports, uint32_t pipes, uint64_t ceiling,
					    uint64_t plan)
{
	const int best_effort = RTE_SCHED_TRAFFIC_CLASS_BE;
	struct rte_sched_subport_profile_params profile = {
		.tb_rate = ceiling, .tb_size = bucket_bytes(ceiling), .tc_period = 40};
	/* The period is long for the reason that sched.c gives. */
	struct rte_sched_pipe_params pipe = {.tb_rate = plan,
					     .tb_size = bucket_bytes(plan),
					     .tc_rate[RTE_SCHED_TRAFFIC_CLASS_BE] = plan,
					     .tc_period = 1000,
					     .tc_ov_weight = 1,
					     .wrr_weights = {1, 1, 1, 1}};
	struct rte_sched_subport_params subport = {.n_pipes_per_subport_enabled = pipes,
						   .qsize[RTE_SCHED_TRAFFIC_CLASS_BE] = QUEUE_PACKETS,
						   .pipe_profiles = &pipe,
						   .n_pipe_profiles = 1,
						   .n_max_pipe_profiles = 1};
	struct rte_sched_port_params params = {.name = "tree",
					       .rate = PORT_BYTES_PER_S,
					       .mtu = 1522,
					       .frame_overhead = 24,
					       .n_subports_per_port = subports,
					       .subport_profiles = &profile,
					       .n_subport_profiles = 1,
					       .n_max_subport_profiles = 1,
					       .n_pipes_per_subport = pipes};

	for (int class = 0; class <= best_effort; class++)
		profile.tc_rate[class] = ceiling;

	struct rte_sched_port *port = rte_sched_port_config(&params);
	must(port != NULL, "the scheduler's port");
	for (uint32_t id = 0; id < subports; id++) {
		must(rte_sched_subport_config(port, id, &subport, 0) == 0, "a subport");
		must(rte_sched_subport_tc_ov_config(port, id, false) == 0,
		     "turning off oversubscription");
		for (uint32_t index = 0; index < pipes; index++)
			must(rte_sched_pipe_config(port, id, index, 0) == 0, "a pipe");
	}
	return port;
}

/* Gives each packet its subport and pipe, with one bulk look-up for each family. */
static inline void classify(struct rte_sched_port *scheduler, struct prefixes tables,
			    uint32_t subport_bits, struct rte_mbuf **burst, int count)
{
	uint32_t ipv4[BURST];
	uint8_t ipv6[BURST][16];
	/* IPv4 fills these from 0, and IPv6 from BURST. */
	struct rte_mbuf *packets[2 * BURST];
	uint64_t owners[2 * BURST];
	int fours = 0, sixes = 0;

	for (int i = 0; i < count; i++)
		rte_prefetch0(burst[i]);
	for (int i = 0; i < count; i++)
		rte_prefetch0(rte_pktmbuf_mtod(burst[i], void *));
	for (int i = 0; i < count; i++) {
		const uint8_t *ip = rte_pktmbuf_mtod_offset(burst[i], const uint8_t *, IP_OFFSET);

		if (ip[0] >> 4 == 4) {
			ipv4[fours] = rte_be_to_cpu_32(((const struct rte_ipv4_hdr *)ip)->dst_addr);
			packets[fours++] = burst[i];
		} else {
			memcpy(ipv6[sixes], ((const struct rte_ipv6_hdr *)ip)->dst_addr, 16);
			packets[BURST + sixes++] = burst[i];
		}
	}
	rte_fib_lookup_bulk(tables.ipv4, ipv4, owners, fours);
	rte_fib6_lookup_bulk(tables.ipv6, ipv6, owners + BURST, sixes);
	for (int i = 0; i < count; i++) {
		int at = i < fours ? i : BURST + i - fours;

		rte_sched_port_pkt_write(scheduler, packets[at], owners[at] & ((1u << subport_bits) - 1),
					 owners[at] >> subport_bits, RTE_SCHED_TRAFFIC_CLASS_BE, 0,
					 RTE_COLOR_GREEN);
	}
}

int main(int argc, char **argv)
{
	int used = rte_eal_init(argc, argv);
	must(used >= 0 && argc - used == 8, "reading the arguments");
	argv += used;
	start_ports(atoi(argv[1]));

	uint32_t subscribers = atoi(argv[2]), subports = atoi(argv[3]);
	uint32_t subport_bits = rte_log2_u32(subports), dequeue = RTE_MIN(atoi(argv[6]), BURST);
	bool circles = atoi(argv[7]);
	struct prefixes tables = new_prefixes(subscribers);
	struct rte_sched_port *scheduler =
		new_scheduler(subports, subscribers / subports, atoll(argv[4]) / 8, atoll(argv[5]) / 8);

	uint64_t received = 0, sent = 0;
	struct rte_mbuf *arrivals[BURST], *departures[BURST];
	uint16_t from = 0, next = 0, ready = 0;
	signal(SIGUSR1, ask);
	for (;;) {
		answer_if_asked(received, sent);
		uint16_t in = rte_eth_rx_burst(from, 0, arrivals, BURST);
		if (circles && in == 0)
			from = 1;
		classify(scheduler, tables, subport_bits, arrivals, in);
		int queued = rte_sched_port_enqueue(scheduler, arrivals, in);
		must(queued == in || !circles, "keeping every packet");
		/* What a full ring refused goes first. */
		if (next == ready) {
			ready = rte_sched_port_dequeue(scheduler, departures, dequeue);
			next = 0;
		}
		uint16_t out = rte_eth_tx_burst(1, 0, departures + next, ready - next);
		next += out;
		received += in;
		sent += out;
	}
}
