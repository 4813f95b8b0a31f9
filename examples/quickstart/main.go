// Quickstart is the program in the README.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/corralcache/corral"
	"github.com/redis/go-redis/v9"
)

func main() {
	cache, err := corral.New(redis.NewClient(&redis.Options{Addr: os.Getenv("REDIS_ADDR")}))
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	for range 2 {
		name, err := corral.GetOrFetch(context.Background(), cache, "user:42", 5*time.Minute,
			func(context.Context) (string, error) {
				fmt.Println("asking the database") // once, however many callers and instances
				return "Ada", nil
			})
		fmt.Println(name, err)
	}
}
