package gateway

func (g *Gateway) routeBackup() {}
