/* What a DPDK user would pick instead of weir, on one core, from port 0 to port 1.
 *
 *   sched EAL_ARGS -- MBUFS
 *       receives and transmits only: the limit
 *   sched EAL_ARGS -- MBUFS BITS_PER_S DEQUEUE QUEUE_PACKETS SUBSCRIBERS PLAN_BITS_PER_S
 *       parses, meters with rte_meter's trTCM, and schedules with rte_sched
 *
 * Without subscribers, a flow's hash picks one of 4,096 pipes, under WRED: the nearest that
 * rte_sched comes to a queue for each flow. With them, the low bits of the destination are the
 * pipe's number, which spares the peer the prefix look-up that weir makes.
 *
 * For each SIGUSR1 it prints the packets received and sent so far.
 */
#include "common.h"
#include <rte_hash_crc.h>
#include <rte_meter.h>
#include <rte_sched.h>

#define FLOW_PIPES 4096

static struct rte_meter_trtcm_profile meter_profile;
static struct rte_meter_trtcm meter;

static struct rte_sched_port *new_scheduler(uint64_t rate, uint32_t pipes, uint16_t queue_packets,
					    uint64_t plan)
{
	const int best_effort = RTE_SCHED_TRAFFIC_CLASS_BE;
	struct rte_sched_subport_profile_params profile = {
		.tb_rate = rate, .tb_size = 1000000, .tc_period = 10};
	/* A class's credit is lost at the end of its period, so a slow plan needs a long one. */
	struct rte_sched_pipe_params pipe = {.tb_rate = plan ? plan : rate,
					     .tb_size = plan ? RTE_MAX(plan / 100, 256u) : 1000000,
					     .tc_period = plan ? 1000 : 10,
					     .tc_ov_weight = 1,
					     .wrr_weights = {1, 1, 1, 1}};
	struct rte_sched_cman_params wred = {.cman_mode = RTE_SCHED_CMAN_RED};
	struct rte_sched_subport_params subport = {.n_pipes_per_subport_enabled = pipes,
						   .pipe_profiles = &pipe,
						   .n_pipe_profiles = 1,
						   .n_max_pipe_profiles = 1,
						   .cman_params = plan ? NULL : &wred};
	struct rte_sched_port_params params = {.name = "peer",
					       .rate = rate,
					       .mtu = 1522,
					       .frame_overhead = 24,
					       .n_subports_per_port = 1,
					       .subport_profiles = &profile,
					       .n_subport_profiles = 1,
					       .n_max_subport_profiles = 1,
					       .n_pipes_per_subport = pipes};

	/* The unused classes get no queues. */
	profile.tc_rate[best_effort] = rate;
	pipe.tc_rate[best_effort] = pipe.tb_rate;
	subport.qsize[best_effort] = queue_packets;
	for (int class = 0; class < best_effort; class++)
		profile.tc_rate[class] = rate;
	for (int colour = 0; colour < RTE_COLORS; colour++)
		wred.red_params[best_effort][colour] =
			(struct rte_red_params){.min_th = queue_packets * (6 - colour) / 8,
						.max_th = queue_packets,
						.maxp_inv = 10,
						.wq_log2 = 9};

	struct rte_sched_port *port = rte_sched_port_config(&params);
	must(port != NULL, "the scheduler's port");
	must(rte_sched_subport_config(port, 0, &subport, 0) == 0, "the subport");
	/* All pipes are alike, so oversubscription accounting would only slow the peer down. */
	must(rte_sched_subport_tc_ov_config(port, 0, false) == 0, "turning off oversubscription");
	for (uint32_t index = 0; index < pipes; index++)
		must(rte_sched_pipe_config(port, 0, index, 0) == 0, "a pipe");
	return port;
}

static inline uint64_t load(const uint8_t *at, size_t bytes)
{
	uint64_t value = 0;

	memcpy(&value, at, bytes);
	return value;
}

/* It knows only the benchmark's frames: IPv4, and IPv6 in QinQ and PPPoE. */
static inline uint32_t flow_hash(const uint8_t *frame)
{
	if (load(frame + 12, 2) == RTE_BE16(RTE_ETHER_TYPE_IPV4)) {
		const uint8_t *ip = frame + 14, *ports = ip + 4 * (ip[0] & 15);
		return rte_hash_crc_4byte(load(ports, 4), rte_hash_crc_8byte(load(ip + 12, 8), ip[9]));
	}
	const uint8_t *ip = frame + 30;
	return rte_hash_crc(ip + 8, 36, ip[6]);
}

int main(int argc, char **argv)
{
	int used = rte_eal_init(argc, argv);
	must(used >= 0 && (argc - used == 2 || argc - used == 7), "reading the arguments");
	argv += used;
	start_ports(atoi(argv[1]));

	struct rte_sched_port *scheduler = NULL;
	uint32_t dequeue = 0, subscribers = 0, pipes = FLOW_PIPES;
	if (argc - used == 7) {
		uint64_t rate = atoll(argv[2]) / 8;
		struct rte_meter_trtcm_params contract = {
			.cir = rate / 4, .pir = rate / 2, .cbs = 1000000, .pbs = 1000000};
		must(rte_meter_trtcm_profile_config(&meter_profile, &contract) == 0, "the profile");
		must(rte_meter_trtcm_config(&meter, &meter_profile) == 0, "the meter");
		dequeue = RTE_MIN(atoi(argv[3]), BURST);
		subscribers = atoi(argv[5]);
		if (subscribers)
			pipes = rte_align32pow2(subscribers);
		scheduler = new_scheduler(rate, pipes, atoi(argv[4]), atoll(argv[6]) / 8);
	}

	uint64_t received = 0, sent = 0;
	struct rte_mbuf *burst[BURST];
	signal(SIGUSR1, ask);
	for (;;) {
		answer_if_asked(received, sent);
		uint16_t in = rte_eth_rx_burst(0, 0, burst, BURST), ready = in;
		if (scheduler) {
			uint64_t now = rte_rdtsc();
			for (int i = 0; i < in; i++) {
				const uint8_t *frame = rte_pktmbuf_mtod(burst[i], const uint8_t *);
				uint32_t pipe = subscribers ? rte_be_to_cpu_32(load(frame + 30, 4))
							    : flow_hash(frame);
				enum rte_color colour = rte_meter_trtcm_color_blind_check(
					&meter, &meter_profile, now, burst[i]->pkt_len);
				rte_sched_port_pkt_write(scheduler, burst[i], 0, pipe & (pipes - 1),
							 RTE_SCHED_TRAFFIC_CLASS_BE, 0, colour);
			}
			rte_sched_port_enqueue(scheduler, burst, in);
			ready = rte_sched_port_dequeue(scheduler, burst, dequeue);
		}
		uint16_t out = rte_eth_tx_burst(1, 0, burst, ready);
		rte_pktmbuf_free_bulk(burst + out, ready - out);
		received += in;
		sent += out;
	}
}
