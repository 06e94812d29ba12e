package obig

import (
	"bytes"
	"errors"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/filecmd"
	"kvd/proto/obig/textframe"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
)

// goodbye ends the output of a server that stops after answering what it began.
const goodbye = "@goodbye\r\n-503\r\n"

// textServer is the state of a text connection's reader.
type textServer struct {
	*conn
	files *filecmd.Conn
	args  args
}

func (c *conn) serveText(files *filecmd.Conn) error {
	c.framing = textFraming{}
	c.SetGoodbye(goodbye)
	s := &textServer{conn: c, files: files}
	in := textframe.NewReader(c.Reader())
	in.MaxBytes = c.Limits().Frame
	in.MaxElements = limits.RequestElements
	in.Charge = c.Charge
	for {
		if err := s.awaitFrame(); err != nil {
			return err
		}
		frame, err := in.Read()
		switch {
		case err == nil && frame.Kind == textframe.Array:
			err = s.dispatch(frame)
		case err == nil:
			err = s.refuse(frame.ID, errBadRequest)
		case errors.Is(err, kverr.ErrTooLarge):
			err = s.refuseTooLarge(frame, err)
		case errors.Is(err, textframe.ErrMalformed) && frame.ID != nil:
			return errors.Join(err, s.refuse(frame.ID, errBadRequest))
		}
		if err != nil {
			return err
		}
		if err := in.Skip(); err != nil {
			return err
		}
	}
}

// awaitFrame passes over empty lines, which must not start the frame's clock.
func (s *textServer) awaitFrame() error {
	for {
		if err := s.NextFrame(); err != nil {
			return err
		}
		if next, err := s.Peek(1); err != nil || (next[0] != '\r' && next[0] != '\n') {
			return err
		}
		if err := s.Discard(1); err != nil {
			return err
		}
	}
}

func (s *textServer) refuse(id []byte, cause error) error {
	return s.newCall(bytes.Clone(id)).start("", nil, nil, cause)
}

// refuseTooLarge answers a frame of which only the first elements were read. A load is
// refused as one, so that it fails its transaction.
func (s *textServer) refuseTooLarge(frame textframe.Frame, cause error) error {
	cmd := lookupText(frame.Elements)
	if cmd == nil || cmd.op != opLoad {
		return s.refuse(frame.ID, cause)
	}
	c := s.newCall(bytes.Clone(frame.ID))
	arguments := args{left: frame.Elements[1:]}
	c.handle = arguments.number()
	return c.start(cmd.name, cmd.op, nil, cause)
}

func (s *textServer) dispatch(frame textframe.Frame) error {
	cmd := lookupText(frame.Elements)
	if cmd == nil {
		return s.dispatchFile(frame)
	}
	s.files.AwaitWatches()
	frame.Detach()
	c := s.newCall(frame.ID)
	s.args = args{left: frame.Elements[1:]}
	err := cmd.decode(&s.args, &c.request, txn.ID(s.newest.Load()))
	s.args = args{}
	return c.start(cmd.name, cmd.op, cmd.rows, err)
}

func (s *textServer) dispatchFile(frame textframe.Frame) error {
	var cmd *filecmd.Command
	if len(frame.Elements) > 0 {
		cmd = filecmd.Lookup(frame.Elements[0])
	}
	if cmd == nil {
		return s.refuse(frame.ID, errBadRequest)
	}
	r, err := s.Begin(cmd.Name)
	if err != nil {
		return err
	}
	call := filecmd.Call{Request: r, Reply: &fileReply{cmd, string(frame.ID)}}
	cmd.Run(s.files, call, frame.ID, frame.Elements[1:])
	return nil
}

// fileReply encodes the frames that answer one file command.
type fileReply struct {
	cmd *filecmd.Command
	id  string
}

func (r *fileReply) Item(out *wire.Out, item filecmd.Item) {
	out.Buf = appendFileFields(textframe.AppendID(out.Buf, r.id), r.cmd.Item, item)
}

func (r *fileReply) Done(out *wire.Out, result filecmd.Item, err error) {
	dst := textframe.AppendID(out.Buf, r.id)
	switch fields := r.cmd.Result; {
	case err != nil:
		out.Buf = textframe.AppendError(dst, filecmd.Code(err))
	case len(fields) == 0:
		out.Buf = textframe.AppendOK(dst)
	case len(fields) == 1:
		out.Buf = textframe.AppendInt(dst, fields[0].Number(result))
	default:
		out.Buf = appendFileFields(dst, fields, result)
	}
}

func appendFileFields(dst []byte, fields []filecmd.Field, item filecmd.Item) []byte {
	dst = textframe.AppendArray(dst, len(fields))
	for _, field := range fields {
		switch {
		case field == filecmd.Path:
			dst = textframe.AppendElement(dst, item.Path)
		case field != filecmd.Value:
			dst = textframe.AppendNumber(dst, field.Number(item))
		case item.Cas == 0:
			dst = textframe.AppendNil(dst)
		default:
			dst = textframe.AppendElement(dst, item.Value)
		}
	}
	return dst
}
