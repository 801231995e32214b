/*
 * Shows Python the raw FUSE requests, some of which pyfuse3 does not deliver. All decisions
 * are made in Python; see tap.py, which loads this library and sets its variables.
 *
 * pyfuse3's main loop calls fuse_session_receive_buf() to read a request, and then
 * fuse_session_process_buf() to dispatch it. This library is loaded with RTLD_GLOBAL before
 * pyfuse3, so that the dynamic linker binds both calls to the functions below.
 *
 * We replace these two functions, instead of adding to libfuse's table of operations, because
 * they and the kernel's protocol are the same in every libfuse 3, and the table is not.
 * pyfuse3 calls them back to back on one thread, so a single buffer is enough.
 */
#define _GNU_SOURCE
#define FUSE_USE_VERSION 32
#include <dlfcn.h>
#include <errno.h>
#include <fuse_lowlevel.h>
#include <stdint.h>
#include <unistd.h>

/* The request being processed. There is room for the largest write and its headers. */
_Alignas(8) unsigned char tap_request[(1 << 20) + 8192];
/* The descriptor of /dev/fuse. It is -1 until pyfuse3 first reads through us. */
int tap_device = -1;
/*
 * The callback is called for each request whose opcode has its bit set in tap_opcodes. It
 * returns nonzero if libfuse should not see the request.
 */
int (*tap_callback)(void);
uint64_t tap_opcodes;
/* A process id, or 0. All requests of that process go to the callback, and none to libfuse. */
uint32_t tap_diverted;

static size_t request_size;

int fuse_session_receive_buf(struct fuse_session *session, struct fuse_buf *unused)
{
	ssize_t size;

	(void)unused;
	tap_device = fuse_session_fd(session);
	size = read(tap_device, tap_request, sizeof tap_request);
	if (size > 0)
		return request_size = size;
	if (size == 0 || errno == ENODEV || errno == ECONNABORTED) {
		fuse_session_exit(session);
		return 0;
	}
	/* On -EINTR pyfuse3 waits again. The kernel withdraws the request of a killed process. */
	return errno == EAGAIN || errno == ENOENT ? -EINTR : -errno;
}

void fuse_session_process_buf(struct fuse_session *session, const struct fuse_buf *unused)
{
	static void (*process)(struct fuse_session *, const struct fuse_buf *);
	struct fuse_buf request = { .size = request_size, .mem = tap_request };
	/* These are the fields `opcode` and `pid` of struct fuse_in_header. */
	uint32_t opcode = ((uint32_t *)tap_request)[1], pid = ((uint32_t *)tap_request)[8];

	(void)unused;
	if (tap_diverted && pid == tap_diverted) {
		tap_callback();
		return;
	}
	if (opcode < 64 && tap_opcodes >> opcode & 1 && tap_callback())
		return;
	if (!process)
		process = dlsym(RTLD_NEXT, "fuse_session_process_buf");
	process(session, &request);
}
