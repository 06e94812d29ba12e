package peer

import (
	"errors"
	"net"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// thinLink reads 8 KiB every 50 ms.
type thinLink struct{ net.Conn }

func (l thinLink) Read(into []byte) (int, error) {
	time.Sleep(50 * time.Millisecond)
	return l.Conn.Read(into[:min(len(into), 8<<10)])
}

func TestMessageMayTakeFarLongerThanItsTimeoutWhileItsReceiverPulses(t *testing.T) {
	for _, pulsing := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			sender, receiver := newConn(near), newConn(thinLink{far})
			sender.trust()
			receiver.trust()
			heard := 0
			sender.pulses.heard = func() { heard++ }
			receiver.pulses.member = true
			receiver.pulses.wanted = pulsing
			answered := make(chan struct{})
			go func() {
				defer close(answered)
				if _, _, err := receiver.Receive(); err == nil {
					_ = receiver.Send(2)
				}
			}()

			// Other frames, such as commit notices, must not take the place of pulses.
			var noticing sync.WaitGroup
			defer noticing.Wait()
			noticing.Go(func() {
				for i := 0; pulsing && i < 400; i++ {
					_ = receiver.Send(3)
					time.Sleep(pulseInterval / 2)
				}
			})

			sender.SetTimeout(time.Second)
			var kind byte
			err := sender.SendLong(
				func() error { return sender.Send(1, make([]byte, 4<<20)) },
				func() (err error) {
					for err == nil && kind != 2 {
						kind, _, err = sender.Receive()
					}
					return err
				})
			<-answered
			if pulsing && (err != nil || kind != 2 || heard < 100) {
				t.Errorf("got kind %d and %v after %d pulses", kind, err, heard)
			}
			if !pulsing && !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("without pulses: %v", err)
			}
		})
	}
}
