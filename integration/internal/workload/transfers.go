package workload

import (
	"context"
	"fmt"
	"strconv"
	"time"
)

// The two banks are tables, named after what guards their transfers.
const (
	lockBank  = "LOCK transfers"
	watchBank = "KWATCH transfers"

	accounts       = 4
	openingBalance = 100
	auditPause     = 50 * time.Millisecond
)

var banks = []string{lockBank, watchBank}

func account(i int) string { return fmt.Sprint("account", i) }

func (w *Workload) openBanks() {
	w.withTables(w.cluster.Nodes[0], func(ctx context.Context, tables handle) error {
		_, err := tables.transaction(ctx, "RC", func(tx handle) error {
			for _, bank := range banks {
				for i := range accounts {
					if err := tx.put(ctx, bank, account(i), openingBalance); err != nil {
						return err
					}
				}
			}
			return tx.put(ctx, counterTable, counterKey, 0)
		})
		return err
	})
}

func (h handle) getNumber(ctx context.Context, table, key string) (int64, error) {
	text, err := h.get(ctx, table, key)
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(text, 10, 64)
}

// transfer moves an amount between two accounts. It guards them one at a time and in
// any order, so it meets deadlocks too.
func (w *Workload) transfer(bank string) tableStep {
	return func(ctx context.Context, a actor, tables handle) error {
		amount := 1 + a.Int64N(20)
		_, err := tables.transaction(ctx, "RC", func(tx handle) (err error) {
			for _, i := range a.Perm(accounts)[:2] {
				if bank == lockBank {
					_, err = tx.do(ctx, "LOCK", 0, account(i))
				} else {
					_, err = tx.do(ctx, "KWATCH", bank, account(i))
				}
				if err != nil {
					return err
				}
				balance, err := tx.getNumber(ctx, bank, account(i))
				if err != nil {
					return err
				}
				if err := tx.put(ctx, bank, account(i), balance+amount); err != nil {
					return err
				}
				amount = -amount
			}
			return nil
		})
		return err
	}
}

// audit records the balances of each bank, all read at one revision.
func (w *Workload) audit(ctx context.Context, _ actor, tables handle) error {
	time.Sleep(auditPause)
	_, err := tables.transaction(ctx, "RR", func(tx handle) error {
		for _, bank := range banks {
			var balances []int64
			for i := range accounts {
				balance, err := tx.getNumber(ctx, bank, account(i))
				if err != nil {
					return err
				}
				balances = append(balances, balance)
			}
			w.record(func() { w.audits[bank] = append(w.audits[bank], balances) })
		}
		return nil
	})
	return err
}
