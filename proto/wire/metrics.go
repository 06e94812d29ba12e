package wire

import (
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	requests, errors, drops *prometheus.CounterVec
	latency                 *prometheus.HistogramVec
	connections             *prometheus.GaugeVec
}

func newMetrics(registry prometheus.Registerer, pools map[string]*pool) *metrics {
	with := promauto.With(registry)
	for name, p := range pools {
		with.NewGaugeFunc(prometheus.GaugeOpts{
			Name:        "kvd_connection_buffer_bytes",
			Help:        "Bytes that connections have borrowed from the server's budget.",
			ConstLabels: prometheus.Labels{"pool": name},
		}, func() float64 { return float64(p.inUse()) })
	}
	byVerb := []string{"protocol", "verb"}
	return &metrics{
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "kvd_requests_total",
			Help: "Requests received.",
		}, byVerb),
		errors: with.NewCounterVec(prometheus.CounterOpts{
			Name: "kvd_request_errors_total",
			Help: "Requests answered with an error.",
		}, byVerb),
		latency: with.NewHistogramVec(prometheus.HistogramOpts{
			Name:    "kvd_request_duration_seconds",
			Help:    "Time to answer a request, leaving out those that wait by design.",
			Buckets: prometheus.ExponentialBuckets(0.0001, 2.5, 13),
		}, byVerb),
		connections: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "kvd_connections",
			Help: "Open client connections.",
		}, []string{"protocol"}),
		drops: with.NewCounterVec(prometheus.CounterOpts{
			Name: "kvd_connections_dropped_total",
			Help: "Connections that the server closed to protect itself.",
		}, []string{"protocol", "reason"}),
	}
}

const unknownVerb = "unknown"

type protocolMetrics struct {
	name        string
	connections prometheus.Gauge
	drops       *prometheus.CounterVec
	verbs       map[string]func() *verbMetrics // a verb's series appear on first use
}

type verbMetrics struct {
	requests, errors prometheus.Counter
	latency          prometheus.Observer
}

func (m *metrics) forProtocol(p Protocol) *protocolMetrics {
	pm := &protocolMetrics{
		name:        p.Name,
		connections: m.connections.WithLabelValues(p.Name),
		drops:       m.drops,
		verbs:       map[string]func() *verbMetrics{},
	}
	for _, verb := range append([]string{unknownVerb}, p.Verbs...) {
		pm.verbs[verb] = sync.OnceValue(func() *verbMetrics {
			return &verbMetrics{
				requests: m.requests.WithLabelValues(p.Name, verb),
				errors:   m.errors.WithLabelValues(p.Name, verb),
				latency:  m.latency.WithLabelValues(p.Name, verb),
			}
		})
	}
	return pm
}

func (m *protocolMetrics) verb(name string) *verbMetrics {
	if known := m.verbs[name]; known != nil {
		return known()
	}
	return m.verbs[unknownVerb]()
}

func (m *protocolMetrics) dropped(reason string) {
	m.drops.WithLabelValues(m.name, reason).Inc()
}
