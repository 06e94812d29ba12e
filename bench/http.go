package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
)

// direct uses no proxy, and leaves no connection for a stopping server to wait on.
var direct = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func httpGet(ctx context.Context, host, port, path string) ([]byte, error) {
	url := "http://" + net.JoinHostPort(host, port) + path
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	response, err := direct.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s: %.200q", request.URL, response.Status, body)
	}
	return body, err
}
