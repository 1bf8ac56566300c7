package oncrpc

import (
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/willscott/go-nfs-client/nfs/rpc"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

func TestIndependentClient(t *testing.T) {
	r := serveTCP(t, "127.0.0.1:0", ServerConfig{})
	c, err := rpc.DialTCP("tcp", r.listener.Addr().String(), false)
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	long := strings.Repeat("x", 100_001)
	for _, tc := range []struct {
		program, version, proc uint32
		want                   string
	}{
		{testProgram, testVersion, procEcho, long},
		{testProgram, testVersion, procWho, `1 7:8 "" 0`},
		{testProgram, testVersion, 77, "PROC_UNAVAIL"},
		{testProgram, testVersion, procGarbage, "GARBAGE_ARGS"},
		{testProgram, testVersion, procPanic, "SYSTEM_ERR"},
		{testProgram, 1, procNull, "PROG_MISMATCH"},
		{1, 1, procNull, "PROG_UNAVAIL"},
	} {
		results, err := c.Call(&struct {
			rpc.Header
			Text string
		}{rpc.Header{Rpcvers: 2, Prog: tc.program, Vers: tc.version, Proc: tc.proc, Cred: rpc.NewAuthUnix("client", 7, 8).Auth()}, long})
		got := fmt.Sprint(err)
		if err == nil {
			body, _ := io.ReadAll(results)
			got = xdr.NewDecoder(body).Text(MaxRecord)
		}
		if !strings.Contains(got, tc.want) {
			t.Errorf("procedure %d: got %.80q, want %.80q", tc.proc, got, tc.want)
		}
	}
}

// Given no version, rpcinfo learns the range from PROG_MISMATCH and calls each.
func TestLibtirpcClient(t *testing.T) {
	lab.Need(t, "rpcinfo")
	program := lab.Program("rpcinfo")
	for netid, address := range map[string]string{"tcp": "127.0.0.1:0", "tcp6": "[::1]:0"} {
		at := addrPort(serveTCP(t, address, ServerConfig{}).listener.Addr())
		universal := fmt.Sprintf("%v.%d.%d", at.Addr(), at.Port()>>8, at.Port()&0xff)
		out, err := exec.CommandContext(t.Context(), program, "-a", universal, "-T", netid, fmt.Sprint(testProgram)).CombinedOutput()
		for _, want := range []string{"version 3 ready", "version 4 is not available", "version 5 ready", "low version = 3, high version = 5"} {
			if !strings.Contains(string(out), want) {
				t.Errorf("%s: no %q in %q (%v)", netid, want, out, err)
			}
		}
	}
}
