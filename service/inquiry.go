package service

import "context"

// An inquiry is a question to every member about something that only that member
// knows, such as its open transactions. It goes straight to each, and needs no
// quorum. Topics and bodies are a part of the peer protocol.

// Answer is what one member said to an inquiry, or why it said nothing.
type Answer struct {
	Node string
	Body []byte
	Err  error
}

// HandleInquiry sets how this node answers the inquiries on a topic.
func (s *Service) HandleInquiry(topic string, answer func(question []byte) ([]byte, error)) {
	s.node.AnswerTo(topic, answer)
}

// Inquire asks every member, this one included. It waits until the deadline of ctx,
// or for two seconds if there is none.
func (r Reader) Inquire(ctx context.Context, topic string, question []byte) []Answer {
	var answers []Answer
	for _, answer := range r.service.node.Gather(ctx, topic, question) {
		answers = append(answers, Answer(answer))
	}
	return answers
}
