package gateway

import "context"

const httpService = "http"

// HTTPConfig holds the settings for metrics and the status page.
type HTTPConfig struct{}

func defaultHTTPConfig() HTTPConfig { return HTTPConfig{} }

func (c HTTPConfig) check(*problems) {}

func (g *Gateway) startHTTP(context.Context) error { return nil }
