package gateway

import "context"

const adminService = "admin"

// AdminConfig holds the settings for the admin RPC and the audit log.
type AdminConfig struct{}

func defaultAdminConfig() AdminConfig { return AdminConfig{} }

func (c AdminConfig) check(*problems, Config) {}

type adminPart struct{}

func (g *Gateway) startAdmin(context.Context) error { return nil }
