package gateway

// GroupConfig holds the settings for gateways that share a namespace in etcd.
type GroupConfig struct{}

func defaultGroupConfig() GroupConfig { return GroupConfig{} }

func (c GroupConfig) check(*problems) {}

type groupPart struct{}
