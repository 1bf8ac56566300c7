package rig

import (
	"bytes"
	"context"
	"encoding/binary"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// InSession runs operations that must succeed in a new session, and returns the last result.
func InSession(t testing.TB, server string, minor uint32, ops ...nfsv4.NfsArgop4) nfsv4.NfsResop4 {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	client, err := oncrpc.Dial(ctx, server, oncrpc.ClientConfig{Program: nfsv4.NFS4_PROGRAM_PROGRAM_NUMBER, Version: 4})
	lab.Must(t, err)
	defer client.Close()
	compound := func(ops ...nfsv4.NfsArgop4) nfsv4.NfsResop4 {
		var args bytes.Buffer
		_, err := (&nfsv4.Compound4args{Minorversion: minor, Argarray: ops}).WriteTo(&args)
		lab.Must(t, err)
		reply, err := client.Call(ctx, 1, args.Bytes())
		lab.Must(t, err)
		var res nfsv4.Compound4res
		n, err := res.ReadFrom(bytes.NewReader(reply))
		if err != nil || int(n) != len(reply) || res.Status != nfsv4.NFS4_OK || len(res.Resarray) != len(ops) {
			t.Fatalf("status %d after %d of %d operations and %d of %d bytes: %v", res.Status, len(res.Resarray), len(ops), n, len(reply), err)
		}
		return res.Resarray[len(ops)-1]
	}

	id := compound(&nfsv4.NfsArgop4_OP_EXCHANGE_ID{OpexchangeId: nfsv4.ExchangeId4args{
		EiaClientowner:  nfsv4.ClientOwner4{CoOwnerid: []byte(t.Name())},
		EiaStateProtect: &nfsv4.StateProtect4A_SP4_NONE{},
	}}).(*nfsv4.NfsResop4_OP_EXCHANGE_ID).OpexchangeId.(*nfsv4.ExchangeId4res_NFS4_OK).EirResok4
	channel := nfsv4.ChannelAttrs4{CaMaxrequestsize: 8192, CaMaxresponsesize: 8192, CaMaxoperations: 16, CaMaxrequests: 1}
	session := compound(&nfsv4.NfsArgop4_OP_CREATE_SESSION{OpcreateSession: nfsv4.CreateSession4args{
		CsaClientid: id.EirClientid, CsaSequence: id.EirSequenceid, CsaForeChanAttrs: channel, CsaBackChanAttrs: channel,
	}}).(*nfsv4.NfsResop4_OP_CREATE_SESSION).OpcreateSession.(*nfsv4.CreateSession4res_NFS4_OK).CsrResok4
	sequence := &nfsv4.NfsArgop4_OP_SEQUENCE{Opsequence: nfsv4.Sequence4args{SaSessionid: session.CsrSessionid, SaSequenceid: 1}}
	return compound(append([]nfsv4.NfsArgop4{sequence}, ops...)...)
}

// Words returns numbers as XDR has them.
func Words(values ...uint32) (data []byte) {
	for _, v := range values {
		data = binary.BigEndian.AppendUint32(data, v)
	}
	return data
}
