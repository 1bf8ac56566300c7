/*
 * Serves one junction on a free port of 127.0.0.1, without rpcbind. It prints the
 * port, and then each call with its flavour and principal.
 */
#include "fedfs.h"

static struct fsn junction;

static void print_call(struct svc_req *request, const struct message *m)
{
	printf("%u ", m->proc);
	for (u_int i = 0; i < m->path.depth; i++)
		printf("/%s", m->path.names[i]);
	if (m->proc == CREATE_JUNCTION)
		print_fsn(&m->fsn);
	rpc_gss_rawcred_t *cred;
	if (request->rq_cred.oa_flavor == RPCSEC_GSS && rpc_gss_getcred(request, &cred, NULL, NULL))
		printf(" %s %.*s\n", flavors[cred->service], cred->client_principal->len, cred->client_principal->name);
	else
		printf(" %s\n", request->rq_cred.oa_flavor == AUTH_SYS ? "sys" : "other");
}

static void dispatch(struct svc_req *request, SVCXPRT *transport)
{
	struct message m = {.proc = request->rq_proc};
	if (m.proc < CREATE_JUNCTION || m.proc > LOOKUP_JUNCTION) {
		svcerr_noproc(transport);
		return;
	}
	if (!svc_getargs(transport, (xdrproc_t)xdr_args, (char *)&m)) {
		svcerr_decode(transport);
		return;
	}
	print_call(request, &m);
	if (m.proc == CREATE_JUNCTION && junction.host)
		m.status = ERR_EXIST;
	else if (m.proc == CREATE_JUNCTION)
		junction = m.fsn;
	else if (!junction.host)
		m.status = ERR_NOTJUNCT;
	else if (m.proc == DELETE_JUNCTION)
		junction.host = NULL;
	else
		m.fsn = junction;
	svc_sendreply(transport, (xdrproc_t)xdr_results, (char *)&m);
}

int main(void)
{
	setvbuf(stdout, NULL, _IOLBF, 0);
	struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
	socklen_t size = sizeof address;
	int sock = socket(AF_INET, SOCK_STREAM, 0);
	if (bind(sock, (struct sockaddr *)&address, size) || listen(sock, 16) || getsockname(sock, (struct sockaddr *)&address, &size))
		fail("cannot listen");
	SVCXPRT *transport = svc_vc_create(sock, 0, 0);
	if (!transport || !svc_reg(transport, PROGRAM, VERSION, dispatch, NULL))
		fail("cannot serve");
	if (!rpc_gss_set_svc_name(SERVICE, MECHANISM, 0, PROGRAM, VERSION))
		fail("no key for " SERVICE);
	printf("port %u\n", ntohs(address.sin_port));
	svc_run();
	return 1;
}
