//go:build faults

package main

import _ "kvd/internal/failpoint/inject" // lets the tests inject faults
