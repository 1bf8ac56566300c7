package gateway

import "context"

const adminService = "admin"

// AdminConfig holds the settings for the admin RPC and the audit log.
type AdminConfig struct {
	RPCBind bool `toml:"rpcbind" help:"register the admin RPC with this machine's rpcbind, if one is running"`
}

func defaultAdminConfig() AdminConfig { return AdminConfig{RPCBind: true} }

func (c AdminConfig) check(*problems, Config) {}

type adminPart struct{}

func (g *Gateway) startAdmin(context.Context) error { return nil }
