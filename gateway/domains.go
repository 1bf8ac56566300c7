package gateway

func (g *Gateway) routeDomains() {}
