package gateway

func (g *Gateway) routeManifest() {}
