/* The part of RFC 7533's protocol that the test client and server speak. */
#include <arpa/inet.h>
#include <rpc/rpc.h>
#include <rpc/rpcsec_gss.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SERVICE "fedfs-admin@localhost"
#define MECHANISM "kerberos_v5"

enum { PROGRAM = 100418, VERSION = 1 };
enum { CREATE_JUNCTION = 1, DELETE_JUNCTION = 2, LOOKUP_JUNCTION = 3 };
enum { OK = 0, ERR_EXIST = 7, ERR_NOTJUNCT = 11 };
enum { MAX_TEXT = 255, MAX_DEPTH = 8 };

/* In the order of rpc_gss_service_t, which has no use for 0. */
static const char *const flavors[] = {"sys", "krb5", "krb5i", "krb5p"};

struct path {
	u_int type, depth;
	char *names[MAX_DEPTH];
};

struct fsn {
	char uuid[16];
	u_int port;
	char *host;
};

/* The arguments and the results of the three procedures. */
struct message {
	u_int proc, resolve, status, fsls;
	struct path path;
	struct fsn fsn;
};

static bool_t xdr_path(XDR *x, struct path *p)
{
	if (!xdr_u_int(x, &p->type) || !xdr_u_int(x, &p->depth) || p->depth > MAX_DEPTH)
		return FALSE;
	for (u_int i = 0; i < p->depth; i++)
		if (!xdr_string(x, &p->names[i], MAX_TEXT))
			return FALSE;
	return TRUE;
}

static bool_t xdr_fsn(XDR *x, struct fsn *f)
{
	return xdr_opaque(x, f->uuid, sizeof f->uuid) && xdr_u_int(x, &f->port) && xdr_string(x, &f->host, MAX_TEXT);
}

static bool_t xdr_args(XDR *x, struct message *m)
{
	return xdr_path(x, &m->path) && (m->proc != CREATE_JUNCTION || xdr_fsn(x, &m->fsn)) &&
	       (m->proc != LOOKUP_JUNCTION || xdr_u_int(x, &m->resolve));
}

static bool_t xdr_results(XDR *x, struct message *m)
{
	if (!xdr_u_int(x, &m->status))
		return FALSE;
	if (m->proc != LOOKUP_JUNCTION || m->status != OK)
		return TRUE;
	return xdr_fsn(x, &m->fsn) && xdr_u_int(x, &m->fsls) && m->fsls == 0;
}

static void print_fsn(const struct fsn *f)
{
	putchar(' ');
	for (size_t i = 0; i < sizeof f->uuid; i++)
		printf("%02x", (unsigned char)f->uuid[i]);
	printf(" %s:%u", f->host, f->port);
}

static void fail(const char *what)
{
	fprintf(stderr, "%s\n", what);
	exit(1);
}
