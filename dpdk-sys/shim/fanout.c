/* DPDK's af_packet driver numbers its fanout group (packet(7)) by the process id XOR the interface's
 * index. Two programs in one network namespace can arrive at one number for different interfaces,
 * and the kernel then refuses the second. The driver has no setting for it, so this function stands
 * in front of the C library's, and goes on to the next number. */
#include <errno.h>
#include <linux/if_packet.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "internal.h"

#define GROUP_MASK 0xffffu
#define GROUPS_TRIED 256

_Thread_local bool weir_is_probing;

int setsockopt(int socket, int level, int option, const void *value, socklen_t size)
{
	uint32_t fanout;
	if (!weir_is_probing || level != SOL_PACKET || option != PACKET_FANOUT ||
	    size != sizeof(fanout))
		return syscall(SYS_setsockopt, socket, level, option, value, size);

	/* The sockets of one port try the same numbers, and so end up in one group. */
	memcpy(&fanout, value, size);
	for (int tried = 1;; tried++) {
		int result = syscall(SYS_setsockopt, socket, level, option, &fanout, size);
		if (result == 0 || errno != EINVAL || tried == GROUPS_TRIED)
			return result;
		fanout = (fanout & ~GROUP_MASK) | ((fanout + 1) & GROUP_MASK);
	}
}
