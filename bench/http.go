package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
)

// direct uses no proxy, and leaves no connection for a stopping server to wait on.
var direct = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func httpGet(ctx context.Context, host, port, path string) ([]byte, error) {
	var body bytes.Buffer
	err := httpDo(ctx, http.MethodGet, host, port, path, &body)
	return body.Bytes(), err
}

// httpDo copies the body of a successful response to out.
func httpDo(ctx context.Context, method, host, port, path string, out io.Writer) error {
	url := "http://" + net.JoinHostPort(host, port) + path
	request, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		return err
	}
	response, err := direct.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(response.Body) // the status is error enough
		return fmt.Errorf("%s %s: %s: %.200q", method, url, response.Status, body)
	}
	_, err = io.Copy(out, response.Body)
	return err
}
