// Goroutines recover from nil dereferences, while collections preempt them with signals.
package main

/*
#include "guest.h"
extern void stumbleForC(void *);
*/
import "C"
import (
	"log"
	"runtime"
	"sync"
	"time"
	"unsafe"
)

var nothing *int

func stumble() int {
	defer func() { recover() }()
	return *nothing
}

//export stumbleForC
func stumbleForC(unsafe.Pointer) { stumble() }

func need(line C.int) {
	if line != 0 {
		log.Fatal("the guest failed in line ", line)
	}
}

func main() {
	need(C.guest_start())
	go func() {
		for {
			runtime.GC()
			time.Sleep(time.Millisecond)
		}
	}()
	var workers sync.WaitGroup
	for count := 0; count < 3; count++ {
		workers.Add(1)
		go func() {
			for round := 0; round < 1500; round++ {
				for times := 0; times < 20; times++ {
					stumble()
				}
				need(C.guest_work())
				need(C.guest_call_inside_try((*[0]byte)(C.stumbleForC), nil))
			}
			workers.Done()
		}()
	}
	workers.Wait()
}
