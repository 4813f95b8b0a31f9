package simtest

import (
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

// A conn is a client's connection. Writes never block, and in each direction
// nothing overtakes what was sent before it.
type conn struct {
	*network
	readable    signal
	unparsed    string
	lastArrival time.Duration
	inbox       []packet
	deadline    time.Time
	subscribed  int
	closed, cut bool
}

type packet struct {
	at   time.Duration
	data []byte
}

func (c *conn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return 0, net.ErrClosed
	case c.cut:
		return 0, &net.OpError{Op: "write", Net: "tcp", Err: syscall.EPIPE}
	}
	var commands [][]string
	commands, c.unparsed = parseCommands(c.unparsed + string(p))
	c.lastArrival = max(c.lastArrival, c.arrival(c.now()))
	c.schedule(c.lastArrival, func() {
		if !c.cut { // what was sent before a Close still lands
			for _, args := range commands {
				c.server.serve(c, args)
			}
		}
	})
	return len(p), nil
}

// reply sends v from the server.
func (c *conn) reply(v any) {
	at := c.arrival(c.now())
	if last := len(c.inbox) - 1; last >= 0 && c.inbox[last].at >= at {
		c.inbox[last].data = appendReply(c.inbox[last].data, v)
		return
	}
	c.inbox = append(c.inbox, packet{at, appendReply(nil, v)})
	c.readable.send()
}

func (c *conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		timeout := forever
		if !c.deadline.IsZero() {
			timeout = time.Until(c.deadline)
		}
		switch {
		case c.closed:
			return 0, net.ErrClosed
		case c.cut:
			return 0, io.EOF
		case timeout <= 0:
			return 0, &net.OpError{Op: "read", Net: "tcp", Err: os.ErrDeadlineExceeded}
		case len(c.inbox) > 0 && c.inbox[0].at <= c.now():
			return c.take(p), nil
		case len(c.inbox) > 0:
			timeout = min(timeout, c.inbox[0].at-c.now())
		}
		c.readable.wait(&c.mu, timeout)
	}
}

func (c *conn) take(p []byte) int {
	first := &c.inbox[0]
	n := copy(p, first.data)
	if first.data = first.data[n:]; len(first.data) == 0 {
		c.inbox = c.inbox[1:]
	}
	return n
}

func (c *conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.readable.send()
	return nil
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deadline = t
	c.readable.send()
	return nil
}

func (c *conn) SetDeadline(t time.Time) error  { return c.SetReadDeadline(t) }
func (*conn) SetWriteDeadline(time.Time) error { return nil }
func (*conn) LocalAddr() net.Addr              { return &net.TCPAddr{} }
func (*conn) RemoteAddr() net.Addr             { return &net.TCPAddr{} }

// SyscallConn lets go-redis see that an idle connection was cut, as with a socket.
func (c *conn) SyscallConn() (syscall.RawConn, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cut {
		return nil, io.EOF
	}
	return soundSocket{}, nil
}

type soundSocket struct{}

func (soundSocket) Control(func(uintptr)) error    { return nil }
func (soundSocket) Read(func(uintptr) bool) error  { return nil }
func (soundSocket) Write(func(uintptr) bool) error { return nil }
