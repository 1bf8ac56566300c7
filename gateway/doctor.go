package gateway

func (g *Gateway) routeDoctor() {}
