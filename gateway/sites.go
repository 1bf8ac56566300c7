package gateway

func (g *Gateway) routeSites() {}
