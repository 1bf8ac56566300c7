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
	"syscall"

	"github.com/fedgate/fedgate/internal/failure"
)

// Client calls the gateway of one state directory.
type Client struct {
	stateDir string
	http     http.Client
}

// NewClient returns a client. It connects when it is first used.
func NewClient(stateDir string) *Client {
	c := &Client{stateDir: stateDir}
	c.http.Transport = &http.Transport{DialContext: c.dial}
	return c
}

// Close drops the client's idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

func (c *Client) dial(ctx context.Context, _, _ string) (conn net.Conn, err error) {
	err = withSocketPath(c.stateDir, func(path string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
		return err
	})
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		err = fmt.Errorf("%w in %s; start one with `fedgate serve`, or name its state directory with --state", failure.ErrNotRunning, c.stateDir)
	case errors.Is(err, os.ErrPermission):
		err = failure.Newf(failure.Forbidden, "the gateway in %s belongs to another user; run this as that user or as root", c.stateDir)
	}
	return conn, err
}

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
		return read(reply)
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
