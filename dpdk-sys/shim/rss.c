/* RSS on one of a packet's two addresses. Which way to ask a port is decided in Rust. */
#include <rte_ethdev.h>
#include <rte_flow.h>

#include "shim.h"

_Static_assert(WEIR_RSS_IP == RTE_ETH_RSS_IP && WEIR_RSS_TCP == RTE_ETH_RSS_TCP &&
		       WEIR_RSS_UDP == RTE_ETH_RSS_UDP &&
		       RTE_BIT64(WEIR_RSS_L3_SRC_ONLY_BIT) == RTE_ETH_RSS_L3_SRC_ONLY &&
		       RTE_BIT64(WEIR_RSS_L3_DST_ONLY_BIT) == RTE_ETH_RSS_L3_DST_ONLY,
	       "DPDK's RSS types have changed");

uint64_t weir_port_rss_offloads(uint16_t port)
{
	struct rte_eth_dev_info device;
	return rte_eth_dev_info_get(port, &device) == 0 ? device.flow_type_rss_offloads : 0;
}

/* The general rule of each family comes before those for its protocols, which refine it. */
static const struct {
	enum rte_flow_item_type network, transport;
	uint64_t type;
} rules[WEIR_RSS_RULES] = {
	{RTE_FLOW_ITEM_TYPE_IPV4, RTE_FLOW_ITEM_TYPE_END, RTE_ETH_RSS_IPV4},
	{RTE_FLOW_ITEM_TYPE_IPV4, RTE_FLOW_ITEM_TYPE_UDP, RTE_ETH_RSS_NONFRAG_IPV4_UDP},
	{RTE_FLOW_ITEM_TYPE_IPV4, RTE_FLOW_ITEM_TYPE_TCP, RTE_ETH_RSS_NONFRAG_IPV4_TCP},
	{RTE_FLOW_ITEM_TYPE_IPV6, RTE_FLOW_ITEM_TYPE_END, RTE_ETH_RSS_IPV6},
	{RTE_FLOW_ITEM_TYPE_IPV6, RTE_FLOW_ITEM_TYPE_UDP, RTE_ETH_RSS_NONFRAG_IPV6_UDP},
	{RTE_FLOW_ITEM_TYPE_IPV6, RTE_FLOW_ITEM_TYPE_TCP, RTE_ETH_RSS_NONFRAG_IPV6_TCP},
};

uint32_t weir_port_add_rss_rules(uint16_t port, uint64_t side)
{
	const struct rte_flow_attr attributes = {.ingress = 1};
	uint32_t added;
	for (added = 0; added < WEIR_RSS_RULES; added++) {
		const struct rte_flow_item pattern[] = {
			{.type = RTE_FLOW_ITEM_TYPE_ETH},
			{.type = rules[added].network},
			{.type = rules[added].transport},
			{.type = RTE_FLOW_ITEM_TYPE_END},
		};
		/* With no key and no queues, it changes only which fields are hashed. */
		const struct rte_flow_action_rss rss = {.types = rules[added].type | side};
		const struct rte_flow_action actions[] = {
			{.type = RTE_FLOW_ACTION_TYPE_RSS, .conf = &rss},
			{.type = RTE_FLOW_ACTION_TYPE_END},
		};
		struct rte_flow_error error;
		if (rte_flow_create(port, &attributes, pattern, actions, &error) == NULL)
			break;
	}
	return added;
}
