/*
 * client PORT FLAVOR NAME VERB...
 *
 * Calls 127.0.0.1:PORT about the junction /NAME, and prints each status. A VERB is
 * create, lookup or delete. The FSN is the bytes 0 to 15, at localhost:389.
 */
#include "fedfs.h"

static void call(CLIENT *client, char *name, const char *verb)
{
	struct message args = {.path = {.type = 1, .depth = 1, .names = {name}}, .fsn = {.port = 389, .host = "localhost"}};
	for (size_t i = 0; i < sizeof args.fsn.uuid; i++)
		args.fsn.uuid[i] = i;
	args.proc = !strcmp(verb, "create") ? CREATE_JUNCTION : !strcmp(verb, "delete") ? DELETE_JUNCTION : LOOKUP_JUNCTION;

	struct message results = {.proc = args.proc};
	struct timeval patience = {.tv_sec = 100};
	if (clnt_call(client, args.proc, (xdrproc_t)xdr_args, (char *)&args, (xdrproc_t)xdr_results, (char *)&results, patience))
		fail(clnt_sperror(client, verb));
	printf("%s %u", verb, results.status);
	if (results.fsn.host)
		print_fsn(&results.fsn);
	putchar('\n');
}

int main(int argc, char **argv)
{
	if (argc < 5)
		fail("usage: client PORT FLAVOR NAME VERB...");
	struct sockaddr_in server = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1])), .sin_addr = {htonl(INADDR_LOOPBACK)}};
	int sock = RPC_ANYSOCK;
	CLIENT *client = clnttcp_create(&server, PROGRAM, VERSION, &sock, 0, 0);
	if (!client)
		fail(clnt_spcreateerror("connect"));

	AUTH *auth = NULL;
	for (int service = 0; service <= rpcsec_gss_svc_privacy; service++)
		if (!strcmp(argv[2], flavors[service]))
			auth = service ? rpc_gss_seccreate(client, SERVICE, MECHANISM, service, NULL, NULL, NULL) : authunix_create_default();
	if (!auth)
		fail("no security context");
	client->cl_auth = auth;

	for (int i = 4; i < argc; i++)
		call(client, argv[3], argv[i]);
	auth_destroy(auth);
	clnt_destroy(client);
	return 0;
}
