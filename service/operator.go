package service

import (
	"context"
	"errors"
	"io"
	"time"
)

// ErrBackupRunning refuses a second backup while one is being sent.
var ErrBackupRunning = errors.New("this node is already sending a backup")

// statusWait bounds the wait for this node to hear of a change that the leader has made.
const statusWait = 2 * time.Second

// RemoveMember takes a node out of the cluster, unless that would lose the quorum.
// It returns once this node's Status shows that, or soon anyway.
func (o Operator) RemoveMember(ctx context.Context, name string) error {
	// A node that removes itself stops and cancels ctx, which must not pass for a failure.
	if err := o.service.node.RemoveMember(context.WithoutCancel(ctx), name); err != nil {
		return err
	}
	o.service.awaitStatus(ctx, func(s Status) bool { return s.Name == name || !s.HasMember(name) })
	return nil
}

// TransferLeadership makes the named voter the leader, or any other if name is
// empty. It returns once this node's Status shows that, or soon anyway.
func (o Operator) TransferLeadership(ctx context.Context, name string) error {
	before := o.service.Status().Leader
	if err := o.service.node.TransferLeadership(ctx, name); err != nil {
		return err
	}
	o.service.awaitStatus(ctx, func(s Status) bool {
		if name != "" {
			return s.Leader == name
		}
		return s.Leader != "" && s.Leader != before
	})
	return nil
}

func (s *Service) awaitStatus(ctx context.Context, holds func(Status) bool) {
	ctx, cancel := context.WithTimeout(ctx, statusWait)
	defer cancel()
	for ctx.Err() == nil && !holds(s.Status()) {
		time.Sleep(retryPause)
	}
}

// Backup writes a backup that holds every write acknowledged before the call.
// begin is told its size before the first byte, and returns where to write it.
func (o Operator) Backup(ctx context.Context, begin func(size int64) io.Writer) error {
	s := o.service
	locked := s.backingUp.TryLock()
	if !locked {
		return ErrBackupRunning
	}
	defer s.backingUp.Unlock()
	return s.node.Backup(ctx, begin)
}
