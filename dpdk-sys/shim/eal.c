/* Starts the EAL, with its log handed to the caller. */
#include <errno.h>
#include <stdio.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_launch.h>
#include <rte_log.h>
#include <rte_pdump.h>
#include <rte_version.h>

#include "internal.h"
#include "shim.h"

static weir_log_sink log_sink;

static ssize_t write_log(void *cookie __rte_unused, const char *text, size_t length)
{
	log_sink(rte_log_cur_msg_loglevel() <= (int)RTE_LOG_ERR, text, length);
	return length;
}

static ssize_t write_error(void *cookie __rte_unused, const char *text, size_t length)
{
	log_sink(true, text, length);
	return length;
}

int weir_eal_init(int argc, char **argv, weir_log_sink sink)
{
	log_sink = sink;
	FILE *log = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_log});
	FILE *errors = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_error});
	FILE *nowhere = fopencookie(NULL, "w", (cookie_io_functions_t){0});
	if (log == NULL || errors == NULL || nowhere == NULL)
		return -ENOMEM;
	rte_openlog_stream(log);
	setlinebuf(errors);

	/* A failing EAL also prints outside its log, and a wrong argument brings pages of usage. */
	FILE *real_stdout = stdout, *real_stderr = stderr;
	stdout = nowhere;
	stderr = errors;
	weir_is_probing = true;
	int result = rte_eal_init(argc, argv) < 0 ? -(rte_errno ? rte_errno : EINVAL) : 0;
	weir_is_probing = false;
	stdout = real_stdout;
	stderr = real_stderr;
	return result;
}

bool weir_log_is_warning(void)
{
	return rte_log_cur_msg_loglevel() == (int)RTE_LOG_WARNING;
}

uint32_t weir_dpdk_release(void)
{
	return rte_version_year() * 100 + rte_version_month();
}

const char *weir_driver_folder(void)
{
	return RTE_EAL_PMD_PATH;
}

bool weir_iova_is_physical(void)
{
	return rte_eal_iova_mode() == RTE_IOVA_PA;
}

unsigned int weir_max_lcores(void)
{
	return RTE_MAX_LCORE;
}

uint64_t weir_cycles(void)
{
	return rte_rdtsc();
}
