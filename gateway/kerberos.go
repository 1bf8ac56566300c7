package gateway

import "context"

// KerberosConfig holds the settings for RPCSEC_GSS.
type KerberosConfig struct{}

func defaultKerberosConfig() KerberosConfig { return KerberosConfig{} }

func (c KerberosConfig) check(*problems) {}

type kerberosPart struct{}

func (g *Gateway) startKerberos(context.Context) error { return nil }
