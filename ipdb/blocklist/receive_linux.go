package blocklist

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist/internal/wire"
)

// A drop is why a message was dropped.
type drop int

const (
	kept drop = iota
	dropShort
	dropLong
	dropUnknown
	dropNoDescriptor
	dropNotIP
	dropForeign
	dropNoPeer
	dropOverflow
	drops
)

var dropCauses = [drops]string{
	dropShort:        wire.ErrShort.Error(),
	dropLong:         wire.ErrLong.Error(),
	dropUnknown:      wire.ErrUnknown.Error(),
	dropNoDescriptor: "it must come with one descriptor",
	dropNotIP:        "its descriptor is not a bound IP socket",
	dropForeign:      "its socket is in another network namespace",
	dropNoPeer:       "its socket has no peer",
	dropOverflow:     "its user has too many reports waiting",
}

// maxDescriptors is the most that the kernel passes with one message.
const maxDescriptors = 253

// A datagram is what one read brings.
type datagram struct {
	data    []byte
	fds     []int
	sender  unix.Ucred
	clipped bool // some descriptors did not fit in this process
}

// receive reads a socket until ctx ends and the socket is empty. It never waits
// for the store: the kernel's queue is short and common to all users, and
// libblocklist drops what does not fit there.
func (s *Server) receive(ctx context.Context, l *listener, onHealth func(error)) error {
	raw, err := l.conn.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = l.conn.SetReadDeadline(time.Unix(1, 0)) })()
	data := make([]byte, wire.MaxLen+1)
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred)+unix.CmsgSpace(4*maxDescriptors))
	var d datagram
	var failed, shortage error
	// A report comes with a descriptor, which the kernel drops if there is no room for it.
	spare := spareDescriptor(-1)
	defer spare.release()
	next := func(fd uintptr) bool {
		spare.release()
		defer spare.reserve(fd)
		n, controlLen, flags, _, err := unix.Recvmsg(int(fd), data, control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return false
		}
		if failed = err; err == nil {
			d = datagram{data: data[:n], fds: d.fds[:0], clipped: flags&unix.MSG_CTRUNC != 0}
			d.parseControl(control[:controlLen])
			if now := d.shortage(fd); (now == nil) != (shortage == nil) {
				shortage = now
				onHealth(shortage)
			}
			s.handle(ctx, &d)
		}
		return true
	}
	for err == nil && failed == nil {
		err = raw.Read(next)
	}
	if ctx.Err() == nil {
		return fmt.Errorf("receive on %s: %w", l.path, errors.Join(err, failed))
	}
	// From here senders get an error, so none takes its report for delivered.
	_ = l.conn.CloseRead()
	return raw.Control(func(fd uintptr) {
		for more := true; more && failed == nil; {
			more = next(fd)
		}
	})
}

// A spareDescriptor keeps one number free between reads. It is -1 while it holds none.
type spareDescriptor int

func (s *spareDescriptor) reserve(copyOf uintptr) {
	if fd, err := unix.FcntlInt(copyOf, unix.F_DUPFD_CLOEXEC, 0); err == nil {
		*s = spareDescriptor(fd)
	}
}

func (s *spareDescriptor) release() {
	if *s >= 0 {
		_, *s = unix.Close(int(*s)), -1
	}
}

// shortage returns an error if the message lost its descriptor because this process has too many.
func (d *datagram) shortage(socket uintptr) error {
	if !d.clipped || len(d.fds) > 0 {
		return nil
	}
	probe := spareDescriptor(-1)
	defer probe.release()
	probe.reserve(socket)
	if probe >= 0 {
		return nil
	}
	return errors.New("the process is out of descriptors, so reports are lost; raise its limit on open files")
}

func (d *datagram) parseControl(b []byte) {
	d.sender = unix.Ucred{Uid: ^uint32(0)}
	for len(b) >= unix.CmsgLen(0) {
		header, data, rest, err := unix.ParseOneSocketControlMessage(b)
		switch b = rest; {
		case err != nil:
			return
		case header.Level != unix.SOL_SOCKET:
		case header.Type == unix.SCM_RIGHTS:
			for fd := range slices.Chunk(data[:len(data)&^3], 4) {
				d.fds = append(d.fds, int(binary.NativeEndian.Uint32(fd)))
			}
		case header.Type == unix.SCM_CREDENTIALS && len(data) >= unix.SizeofUcred:
			d.sender.Pid, d.sender.Uid = int32(binary.NativeEndian.Uint32(data)), binary.NativeEndian.Uint32(data[4:])
		}
	}
}

func (s *Server) handle(ctx context.Context, d *datagram) {
	s.received.Add(1)
	o, cause := s.examine(d)
	for _, fd := range d.fds {
		s.closer.close(fd, cause == kept)
	}
	if cause == kept && !s.queue.put(&o) {
		cause = dropOverflow
	}
	if cause != kept {
		total := s.dropped[cause].Add(1)
		s.warnings[cause].Do(func() {
			s.opts.Logger.WarnContext(ctx, "dropped a report", "cause", dropCauses[cause], "uid", d.sender.Uid, "pid", d.sender.Pid, "total", total)
		})
	} else if s.opts.Logger.Enabled(ctx, slog.LevelDebug) {
		s.opts.Logger.DebugContext(ctx, "report", "type", o.Label, "remote", o.Addr, "local", o.Socket.Addr,
			"protocol", o.Socket.Protocol, "uid", d.sender.Uid, "text", o.Sample)
	}
}

func (s *Server) examine(d *datagram) (o ipdb.Offence, cause drop) {
	m, err := wire.Parse(d.data)
	switch {
	case errors.Is(err, wire.ErrShort):
		return o, dropShort
	case errors.Is(err, wire.ErrLong):
		return o, dropLong
	case err != nil:
		return o, dropUnknown
	case len(d.fds) != 1 || d.clipped:
		return o, dropNoDescriptor
	}
	socket, ok := localEnd(d.fds[0])
	if !ok {
		return o, dropNotIP
	}
	// Anyone can make a namespace, and in it a connection from any address to any port.
	if !s.namespace.has(d.fds[0]) {
		return o, dropForeign
	}
	peer := plain(peerOf(d.fds[0], &socket, m.Peer))
	if !peer.IsValid() {
		return o, dropNoPeer
	}
	socket.Addr = netip.AddrPortFrom(plain(socket.Addr.Addr()), socket.Addr.Port())
	socket.Owner, socket.HasOwner = d.sender.Uid, true
	o = ipdb.Offence{Addr: peer, Count: 1, Time: s.opts.Now(), Label: m.Type.String(), Sample: m.Text, Socket: socket}
	switch m.Type {
	case wire.AuthFail:
		o.Count = max(s.opts.AuthFailWeight, 1)
	case wire.AuthOK:
		o.Kind = ipdb.Success
	case wire.Abuse:
		o.Kind = ipdb.Abuse
	}
	return o, kept
}
