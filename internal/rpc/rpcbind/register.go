package rpcbind

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// localSocket is where rpcbind learns the caller's uid, and so keeps other users
	// from removing what it registers.
	localSocket  = "/run/rpcbind.sock"
	probeTimeout = time.Second
	// keepInterval is how soon Keep registers after rpcbind has started, or after another
	// server has given up its place.
	keepInterval = 30 * time.Second
)

// ErrNotRunning means that this machine has no rpcbind to register with.
var ErrNotRunning = errors.New("rpcbind is not running")

// Service is a program that listens on this machine.
type Service struct {
	Program, Version uint32
	// Addr is that of its listener. As in package net, [::] stands for both families.
	Addr netip.AddrPort
}

func (s Service) mappings() (list []mapping) {
	addrs := []netip.Addr{s.Addr.Addr().Unmap()}
	if addrs[0] == netip.IPv6Unspecified() {
		addrs = append(addrs, netip.IPv4Unspecified())
	}
	for _, addr := range addrs {
		at := netip.AddrPortFrom(addr, s.Addr.Port())
		list = append(list, mapping{s.Program, s.Version, netid(addr), universal(at), strconv.Itoa(os.Geteuid())})
	}
	return list
}

// Keep has the service known to rpcbind until stop is called. Failures are only logged.
func (s Service) Keep(log *zap.Logger) (stop func()) {
	ctx := context.Background() // each call has its own time limit
	var last string
	register := func() {
		err := s.Register(ctx)
		switch outcome := fmt.Sprint(err); {
		case outcome == last:
		case err == nil:
			log.Info("the admin RPC is registered with rpcbind")
		case errors.Is(err, ErrNotRunning):
			log.Debug("the admin RPC is not registered", zap.Error(err))
		default:
			log.Warn("the admin RPC is not registered with rpcbind, so its clients must be given the port", zap.Error(err))
		}
		last = fmt.Sprint(err)
	}
	register()
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-time.After(keepInterval):
				register()
			case <-stopping:
				return
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
		if err := s.Unregister(ctx); err != nil && !errors.Is(err, ErrNotRunning) {
			log.Warn("the admin RPC may still be registered with rpcbind", zap.Error(err))
		}
	}
}

// Register makes the service known to this machine's rpcbind, unless it is already.
// It replaces what a dead server left behind, and fails if a live one holds the place.
func (s Service) Register(ctx context.Context) error {
	return s.eachMapping(ctx, func(ctx context.Context, c *oncrpc.Client, ours mapping, held string) error {
		switch {
		case held == ours.address:
			return nil
		case held == "":
		case s.inUse(ctx, held):
			return fmt.Errorf("another server, at %s, is registered for %s", held, ours.netid)
		default:
			if err := change(ctx, c, procUnset, ours); err != nil {
				return fmt.Errorf("removing the registration of a dead server at %s: %w", held, err)
			}
		}
		return change(ctx, c, procSet, ours)
	})
}

// Unregister removes the service's own registration, if it has one. The service
// should still be listening, so that no other server takes its place meanwhile.
func (s Service) Unregister(ctx context.Context) error {
	return s.eachMapping(ctx, func(ctx context.Context, c *oncrpc.Client, ours mapping, held string) error {
		if held != ours.address { // RPCBPROC_UNSET would not look
			return nil
		}
		return change(ctx, c, procUnset, ours)
	})
}

// eachMapping calls do with each of the service's mappings, and the address that
// rpcbind has in its place.
func (s Service) eachMapping(ctx context.Context, do func(ctx context.Context, c *oncrpc.Client, ours mapping, held string) error) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "unix", localSocket)
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return ErrNotRunning
	} else if err != nil {
		return err
	}
	c := oncrpc.NewClient(socket, oncrpc.ClientConfig{Program: program, Version: rpcbindVersion})
	defer c.Close()
	reply, err := c.Call(ctx, procDump, nil)
	if err != nil {
		return err
	}
	all, err := decodeMappings(reply)
	if err != nil {
		return err
	}
	for _, ours := range s.mappings() {
		var held string
		for _, m := range all {
			if m.program == ours.program && m.version == ours.version && m.netid == ours.netid {
				held = m.address
			}
		}
		err = errors.Join(err, do(ctx, c, ours, held))
	}
	return err
}

func change(ctx context.Context, c *oncrpc.Client, proc uint32, m mapping) error {
	reply, err := c.Call(ctx, proc, m.encode())
	if err == nil && !xdr.NewDecoder(reply).Bool() {
		err = fmt.Errorf("rpcbind refused the change for %s", m.netid)
	}
	return err
}

// inUse reports whether a registered address may still have the program behind it.
// Silence counts as life: that server may only be busy.
func (s Service) inUse(ctx context.Context, address string) bool {
	at, err := parseUniversal(address)
	if err != nil {
		return false
	}
	switch at.Addr() {
	case netip.IPv4Unspecified():
		at = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), at.Port())
	case netip.IPv6Unspecified():
		at = netip.AddrPortFrom(netip.IPv6Loopback(), at.Port())
	}
	if own := s.Addr.Addr().Unmap(); at.Port() == s.Addr.Port() && (own.IsUnspecified() || own == at.Addr()) {
		return false // the one to answer would be this service
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	c, err := oncrpc.Dial(ctx, at.String(), oncrpc.ClientConfig{Program: s.Program, Version: s.Version})
	if err != nil {
		return !errors.Is(err, syscall.ECONNREFUSED)
	}
	defer c.Close()
	_, err = c.Call(ctx, 0, nil)
	return !errors.Is(err, oncrpc.ErrProgUnavail)
}
