/* Pools, and making and freeing mbufs. */
#include <errno.h>
#include <string.h>

#include <rte_errno.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>

#include "shim.h"

#define SAME_FIELD(field)                                                                        \
	_Static_assert(offsetof(struct weir_mbuf, field) == offsetof(struct rte_mbuf, field) &&  \
			       sizeof(((struct weir_mbuf *)0)->field) ==                         \
				       sizeof(((struct rte_mbuf *)0)->field),                    \
		       "rte_mbuf." #field " has moved")

SAME_FIELD(buf_addr);
SAME_FIELD(data_off);
SAME_FIELD(nb_segs);
SAME_FIELD(ol_flags);
SAME_FIELD(pkt_len);
SAME_FIELD(data_len);
SAME_FIELD(vlan_tci);
SAME_FIELD(vlan_tci_outer);
_Static_assert(WEIR_VLAN_STRIPPED == RTE_MBUF_F_RX_VLAN_STRIPPED, "the flag has moved");
_Static_assert(WEIR_QINQ_STRIPPED == RTE_MBUF_F_RX_QINQ_STRIPPED, "the flag has moved");

static int create_empty(const char *name, uint32_t mbufs, uint32_t cache, uint16_t frame_bytes,
			int socket, bool dense, struct rte_mempool **pool)
{
	struct rte_pktmbuf_pool_private layout = {
		.mbuf_data_room_size = RTE_PKTMBUF_HEADROOM + frame_bytes};
	*pool = rte_mempool_create_empty(name, mbufs,
					 sizeof(struct rte_mbuf) + layout.mbuf_data_room_size, cache,
					 sizeof(layout), socket,
					 dense ? RTE_MEMPOOL_F_NO_IOVA_CONTIG : 0);
	if (*pool == NULL)
		return -rte_errno;
	if (rte_mempool_set_ops_byname(*pool, rte_mbuf_best_mempool_ops(), NULL) != 0)
		return -ENOTSUP;
	rte_pktmbuf_pool_init(*pool, &layout);
	return 0;
}

static int finish(struct rte_mempool *pool, int result, struct rte_mempool **created)
{
	if (result < 0) {
		rte_mempool_free(pool);
		return result;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	*created = pool;
	return 0;
}

int weir_pool_create(const char *name, uint32_t mbufs, uint32_t cache, uint16_t frame_bytes,
		     int socket, bool dense, struct rte_mempool **created)
{
	struct rte_mempool *pool;
	int result = create_empty(name, mbufs, cache, frame_bytes, socket, dense, &pool);
	if (result == 0)
		result = rte_mempool_populate_default(pool);
	return finish(pool, result, created);
}

size_t weir_pool_stride(const struct rte_mempool *pool)
{
	return pool->header_size + pool->elt_size + pool->trailer_size;
}

int weir_pool_create_in(const char *name, uint32_t mbufs, uint32_t cache, uint16_t frame_bytes,
			uint8_t *memory, uint32_t first, struct rte_mempool **created)
{
	struct rte_mempool *pool;
	int result = create_empty(name, mbufs, cache, frame_bytes, SOCKET_ID_ANY, true, &pool);
	if (result == 0 && weir_pool_stride(pool) > weir_mbuf_overhead() + frame_bytes)
		result = -ENOMEM;
	if (result == 0)
		result = rte_mempool_populate_iova(pool, (char *)memory, RTE_BAD_IOVA,
						   first * weir_pool_stride(pool), NULL, NULL);
	return finish(pool, result, created);
}

/* DPDK's own calls put an object into the pool before it has been made an mbuf. */
void weir_pool_grow(struct rte_mempool *pool, uint8_t *memory, uint32_t count)
{
	void *mbufs[256];

	while (count > 0) {
		uint32_t batch = RTE_MIN(count, (uint32_t)RTE_DIM(mbufs));
		for (uint32_t i = 0; i < batch; i++) {
			uint32_t index = pool->populated_size++;
			mbufs[i] = memory + index * weir_pool_stride(pool) + pool->header_size;
			struct rte_mempool_objhdr *header = rte_mempool_get_header(mbufs[i]);
			*header = (struct rte_mempool_objhdr){.mp = pool, .iova = RTE_BAD_IOVA};
			STAILQ_INSERT_TAIL(&pool->elt_list, header, next);
			rte_pktmbuf_init(pool, NULL, mbufs[i], index);
		}
		rte_mempool_ops_enqueue_bulk(pool, mbufs, batch);
		count -= batch;
	}
}

bool weir_pool_can_give(struct rte_mempool *pool, uint32_t count)
{
	const struct rte_mempool_cache *cache = rte_mempool_default_cache(pool, rte_lcore_id());
	uint32_t cached = cache == NULL ? 0 : cache->len;
	return cached >= count ||
	       cached + rte_mempool_get_ops(pool->ops_index)->get_count(pool) >= count;
}

uint32_t weir_mbuf_overhead(void)
{
	/* The pool's header, and its padding to spread objects over memory channels. */
	return sizeof(struct rte_mbuf) + RTE_PKTMBUF_HEADROOM + 4 * RTE_MEMPOOL_ALIGN;
}

struct weir_mbuf *weir_mbuf_from(struct rte_mempool *pool, const uint8_t *bytes, uint32_t length)
{
	struct rte_mbuf *head = NULL;

	do {
		struct rte_mbuf *segment = rte_pktmbuf_alloc(pool);
		if (segment == NULL)
			goto failed;
		uint16_t part = RTE_MIN(length, (uint32_t)rte_pktmbuf_tailroom(segment));
		memcpy(rte_pktmbuf_mtod(segment, void *), bytes, part);
		segment->pkt_len = segment->data_len = part;
		bytes += part;
		length -= part;
		if (head == NULL) {
			head = segment;
		} else if (rte_pktmbuf_chain(head, segment) != 0) {
			rte_pktmbuf_free(segment);
			goto failed;
		}
	} while (length > 0);
	return (struct weir_mbuf *)head;

failed:
	rte_pktmbuf_free(head);
	return NULL;
}

void weir_mbuf_copy(const struct weir_mbuf *handle, uint8_t *bytes)
{
	const struct rte_mbuf *mbuf = (const struct rte_mbuf *)handle;
	const void *whole = rte_pktmbuf_read(mbuf, 0, mbuf->pkt_len, bytes);
	if (whole != NULL && whole != bytes)
		memcpy(bytes, whole, mbuf->pkt_len);
}

/* Plain mbufs of one pool go back in one copy, and only their first cache line is read. */
void weir_mbufs_free(struct weir_mbuf *const *handles, size_t count)
{
	struct rte_mbuf **mbufs = (struct rte_mbuf **)(uintptr_t)handles;
	if (count == 0)
		return;

	struct rte_mempool *pool = mbufs[0]->pool;
	size_t plain = 0;
	for (; plain < count; plain++) {
		const struct rte_mbuf *mbuf = mbufs[plain];
		if (unlikely(mbuf->pool != pool || mbuf->nb_segs != 1 ||
			     rte_mbuf_refcnt_read(mbuf) != 1 || !RTE_MBUF_DIRECT(mbuf)))
			break;
	}
	rte_mempool_put_bulk(pool, (void **)mbufs, plain);
	if (unlikely(plain < count))
		rte_pktmbuf_free_bulk(mbufs + plain, count - plain);
}
