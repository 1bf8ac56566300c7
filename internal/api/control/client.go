package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"syscall"

	"github.com/fedgate/fedgate/internal/failure"
)

// Client calls one gateway.
type Client struct {
	http http.Client
	// address completes a call for its way.
	address func(*http.Request) error
}

func newClient(transport *http.Transport, address func(*http.Request) error) *Client {
	transport.ExpectContinueTimeout = headerTimeout
	noRedirect := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{http.Client{Transport: transport, CheckRedirect: noRedirect}, address}
}

// NewClient returns a client of the gateway in a state directory. It connects when it is first used.
func NewClient(stateDir string) *Client {
	return socketClient(filepath.Join(stateDir, SocketName),
		fmt.Errorf("%w in %s; start one with `fedgate serve`, or name its state directory with --state", failure.ErrNotRunning, stateDir),
		failure.Newf(failure.Forbidden, "the gateway in %s belongs to another user; run this as that user or as root, or name its user-socket with --gateway", stateDir))
}

// NewSocketClient returns a client of a gateway's socket for users.
func NewSocketClient(path string) *Client {
	return socketClient(path, fmt.Errorf("%w on %s", failure.ErrUnreachable, path), failure.Newf(failure.Forbidden, "%s is closed to this user", path))
}

func socketClient(path string, missing, closed error) *Client {
	return newClient(&http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := dialSocket(ctx, path)
		switch {
		case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
			err = missing
		case errors.Is(err, os.ErrPermission):
			err = closed
		}
		return conn, err
	}}, func(*http.Request) error { return nil })
}

// BrokenClient returns a client whose calls all fail with err.
func BrokenClient(err error) *Client {
	return newClient(&http.Transport{}, func(*http.Request) error { return err })
}

// Close drops the client's idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Call makes the call. A refusal is a *failure.Error.
func (r Route[Request, Response]) Call(ctx context.Context, c *Client, request Request) (response Response, err error) {
	err = post(ctx, c, r.Name, request, func(d *json.Decoder) error { return decode(d, &response) })
	return response, err
}

// On returns the call as a function.
func (r Route[Request, Response]) On(c *Client) func(context.Context, Request) (Response, error) {
	return func(ctx context.Context, request Request) (Response, error) { return r.Call(ctx, c, request) }
}

// Call makes the call, and passes each item to receive until that fails.
func (s Stream[Request, Item]) Call(ctx context.Context, c *Client, request Request, receive func(Item) error) error {
	return post(ctx, c, s.Name, request, func(d *json.Decoder) error {
		for {
			var f frame[Item]
			switch err := decode(d, &f); {
			case err != nil:
				return err
			case f.Error != nil:
				return f.Error
			case f.Done:
				return nil
			case f.Item != nil:
				if err := receive(*f.Item); err != nil {
					return err
				}
			}
		}
	})
}

func post[Request any](ctx context.Context, c *Client, name string, request Request, read func(*json.Decoder) error) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	return c.post(ctx, name, bytes.NewReader(body), func(reply *http.Response) error { return read(json.NewDecoder(reply.Body)) })
}

func (c *Client) post(ctx context.Context, name string, body io.Reader, read func(*http.Response) error) error {
	call, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://fedgate/v1/"+name, body)
	if err != nil {
		return err
	} else if err := c.address(call); err != nil {
		return err
	}
	if body != nil && (call.ContentLength == 0 || call.ContentLength > maxRequestBytes) {
		call.Header.Set("Expect", "100-continue") // or a refusal could be lost while this is still being sent
	}
	reply, err := c.http.Do(call)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) {
			return failure.Newf(failure.Unavailable, "the gateway stopped before it answered; when it is back, check whether the command took effect")
		}
		return failed.Err // the made-up URL would only confuse
	} else if err != nil {
		return err
	}
	defer func() { _ = reply.Body.Close() }()
	if reply.StatusCode == http.StatusOK {
		if err = read(reply); err != nil && ctx.Err() != nil { // the closed socket is only what came of that
			return failure.Newf(failure.Unavailable, "%v", context.Cause(ctx))
		}
		return err
	}
	var f frame[None]
	if err := json.NewDecoder(reply.Body).Decode(&f); err != nil || f.Error == nil {
		return fmt.Errorf("the gateway answered %s", reply.Status)
	}
	return f.Error
}

func decode[T any](d *json.Decoder, into *T) error {
	if err := d.Decode(into); err != nil {
		return failure.Newf(failure.Unavailable, "reading the gateway's answer: %v", err)
	}
	return nil
}
