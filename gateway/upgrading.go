package gateway

import (
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"
)

const (
	// probesAtOnce and probeTimeout bound the health checks that a gateway answers before it runs.
	probesAtOnce = 64
	probeTimeout = 5 * time.Second
)

// answerProbes serves the health checks on the ops listener until stop is called, and leaves the listener open.
// An upgrade of the store can wait for minutes, and a supervisor would kill a gateway that is silent for so long.
func answerProbes(listener net.Listener) (stop func()) {
	tcp, ok := listener.(*net.TCPListener)
	if !ok {
		return func() {}
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "not ready: the gateway is upgrading its store, or waits for the older gateways to stop",
			http.StatusServiceUnavailable)
	})
	server := &http.Server{Handler: mux, ReadTimeout: probeTimeout, WriteTimeout: probeTimeout, MaxHeaderBytes: 8 << 10}
	server.SetKeepAlivesEnabled(false)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(netutil.LimitListener(borrowedListener{tcp}, probesAtOnce)) }) // ends with Close
	return func() {
		_ = server.Close() // It can only fail to set a deadline on an open listener.
		serving.Wait()
		_ = tcp.SetDeadline(time.Time{})
	}
}

// borrowedListener is a listener whose Close only interrupts Accept.
type borrowedListener struct{ *net.TCPListener }

func (l borrowedListener) Close() error { return l.SetDeadline(time.Now()) }
