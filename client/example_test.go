package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"

	"kvd/client"
)

func Example() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Config{Addrs: []string{os.Getenv("KVD_ADDR")}})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	if _, err := c.Set(ctx, "/config/db", client.Any, []byte("postgres://db1")); err != nil {
		log.Fatal(err)
	}
	file, err := c.Get(ctx, "/config/db")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", file.Value)

	_, err = c.Set(ctx, "/config/db", client.Missing, []byte("postgres://db2"))
	fmt.Println(errors.Is(err, client.ErrCASMismatch))
	// Output:
	// postgres://db1
	// true
}

// connect is the start of the package's example.
func connect() (context.Context, *client.Client) {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Config{Addrs: []string{os.Getenv("KVD_ADDR")}})
	if err != nil {
		log.Fatal(err)
	}
	return ctx, c
}

func ExampleClient_Watch() {
	ctx, c := connect()
	defer c.Close()

	changes := c.Watch(ctx, "/services/*", 0)
	_, err := c.Txn(ctx,
		client.OpSet("/services/web", client.Any, []byte("10.0.0.7")),
		client.OpDelete("/services/web", client.Any))
	if err != nil {
		log.Fatal(err)
	}
	for event, err := range changes {
		if err != nil {
			log.Fatal(err)
		}
		if event.Deleted {
			fmt.Println(event.Path, "is gone")
			break
		}
		fmt.Printf("%s is at %s\n", event.Path, event.Value)
	}
	// Output:
	// /services/web is at 10.0.0.7
	// /services/web is gone
}

func ExampleSession_Lock() {
	ctx, c := connect()
	defer c.Close()

	session, err := c.NewSession(ctx)
	if err != nil {
		log.Fatal(err)
	}
	defer session.Close(ctx)
	lock, err := session.Lock(ctx, "/locks/report")
	if err != nil {
		log.Fatal(err)
	}

	// The check fences the write: it goes ahead only while the lock is this one.
	publish := func() error {
		_, err := c.Txn(ctx, client.OpCheck("/locks/report", lock.Token()), client.OpSet("/report", client.Any, []byte("done")))
		return err
	}
	fmt.Println(publish())
	fmt.Println(lock.Unlock(ctx))
	fmt.Println(publish())
	// Output:
	// <nil>
	// <nil>
	// transaction: cas mismatch
}

func ExampleKeyspace_Update() {
	ctx, c := connect()
	defer c.Close()

	site := c.Keyspace("site")
	err := site.Update(ctx, func(tx *client.Tx) error {
		row, err := tx.Get(ctx, "pages", "home")
		if err != nil && !errors.Is(err, client.ErrNotFound) {
			return err
		}
		views, _ := strconv.Atoi(string(row.Value("views")))
		row.Columns = []client.Column{{Name: "views", Value: []byte(strconv.Itoa(views + 1))}}
		return tx.Put(ctx, "pages", row)
	})
	if err != nil {
		log.Fatal(err)
	}
	for row, err := range site.Scan(ctx, "pages", client.Range{}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s %s\n", row.Key, row.Value("views"))
	}
	// Output: home 1
}
