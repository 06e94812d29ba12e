package httpapi

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"kvd/internal/version"
	"kvd/service"
)

// registerMetrics returns the counter of HTTP requests.
func (a *API) registerMetrics() *prometheus.CounterVec {
	requests := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "kvd_http_requests_total", Help: "HTTP requests answered.",
	}, []string{"route", "code"})
	a.Metrics.MustRegister(
		requests,
		prometheus.CollectorFunc(a.collect),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	a.metrics = promhttp.HandlerFor(a.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 16})
	return requests
}

// counted labels by the route's pattern, so clients cannot invent label values.
func counted(requests *prometheus.CounterVec, route Route, next http.Handler) http.Handler {
	ofRoute := requests.MustCurryWith(prometheus.Labels{"route": route.Pattern})
	return promhttp.InstrumentHandlerCounter(ofRoute, next)
}

func (a *API) serveMetrics(w http.ResponseWriter, r *http.Request, _ service.Reader) error {
	a.metrics.ServeHTTP(w, r)
	return nil
}

// collect reads the node at each scrape, so that these metrics cost nothing in between.
func (a *API) collect(out chan<- prometheus.Metric) {
	report := func(kind prometheus.ValueType, name, help string, value int64, labels prometheus.Labels) {
		description := prometheus.NewDesc(name, help, nil, labels)
		out <- prometheus.MustNewConstMetric(description, kind, float64(value))
	}
	gauge := func(name, help string, value int64) {
		report(prometheus.GaugeValue, name, help, value, nil)
	}
	s := a.Service.Status()
	voters := countVoters(s.Members)
	sessions, txnLocks := a.Service.Census()

	report(prometheus.GaugeValue, "kvd_node_info", "Always 1.", 1,
		prometheus.Labels{"id": s.Name, "version": version.String()})
	report(prometheus.CounterValue, "kvd_leader_changes_total",
		"New leaders that this node has seen.", int64(s.LeaderChanges), nil)
	gauge("kvd_has_leader", "1 if this node knows of a leader.", oneIf(s.Leader != ""))
	gauge("kvd_is_leader", "1 if this node leads.", oneIf(s.Leader == s.Name))
	gauge("kvd_voters", "Members with a vote.", voters)
	gauge("kvd_replicas", "Members without a vote.", int64(len(s.Members))-voters)
	gauge("kvd_raft_term", "Raft's term.", int64(s.Term))
	gauge("kvd_raft_commit_index", "The last log entry that this node knows to be committed.", int64(s.Committed))
	gauge("kvd_raft_applied_index", "The last log entry that this node has applied.", int64(s.Applied))
	gauge("kvd_raft_lag_entries", "Committed log entries that this node has yet to apply.", int64(s.Committed-s.Applied))
	gauge("kvd_revision", "The store's revision.", int64(s.Rev))
	gauge("kvd_oldest_revision", "The oldest revision in the history.", int64(s.Horizon))
	gauge("kvd_store_live_bytes", "Size of the current keys and values.", s.LiveBytes)
	gauge("kvd_store_quota_bytes", "The live bytes past which writes are refused.", s.QuotaBytes)
	gauge("kvd_store_file_bytes", "Size of the store file, with history and free space.", s.StoreFileBytes)
	gauge("kvd_log_bytes", "Size of Raft's log.", s.LogBytes)
	gauge("kvd_watchers", "Open watches on this node.", int64(s.Watchers))
	gauge("kvd_sessions", "Live sessions in the cluster.", int64(sessions))
	gauge("kvd_transaction_locks", "Locks that table transactions hold in the cluster.", int64(txnLocks))

	disk := s.Disk
	gauge("kvd_disk_bytes", "Size of the data directory's file system.", disk.TotalBytes)
	gauge("kvd_disk_free_bytes", "Free space on that file system.", disk.FreeBytes)
	gauge("kvd_store_reusable_bytes", "Free pages in the store file.", disk.ReusableBytes)
	gauge("kvd_disk_writable_bytes", "How much more this disk lets clients write.",
		disk.WritableBytes)
	gauge("kvd_disk_low", "1 if the disk is nearly full, or full.", oneIf(disk.Low))
	report(prometheus.CounterValue, "kvd_disk_refused_writes_total",
		"Writes that this node refused for want of room on some node's disk.",
		int64(disk.RefusedWrites), nil)
	gauge("kvd_store_damaged", "1 if the store file is damaged.", oneIf(disk.StoreDamaged))
	gauge("kvd_log_damaged", "1 if the log is damaged.", oneIf(disk.LogDamaged))
	report(prometheus.CounterValue, "kvd_scrub_passes_total",
		"Passes of the scrub over the store and the log.", int64(disk.ScrubPasses), nil)
}

func countVoters(members []service.Member) (voters int64) {
	for _, m := range members {
		voters += oneIf(m.Voter)
	}
	return voters
}

func oneIf(holds bool) int64 {
	if holds {
		return 1
	}
	return 0
}
