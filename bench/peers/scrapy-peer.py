# Scrapy at Fetchyard's default limits, set up as its guide to broad crawls advises.
import socket
import sys
import time

from scrapy import Request, Spider
from scrapy.crawler import CrawlerProcess

# Every name in the list leads to this machine.
socket.gethostbyname = lambda name: "127.0.0.1"
lookup = socket.getaddrinfo
socket.getaddrinfo = lambda name, *rest, **named: lookup("127.0.0.1", *rest, **named)


class ListSpider(Spider):
    name = "list"

    def start_requests(self):
        self.started_at = time.monotonic()
        with open(sys.argv[1]) as urls:
            for url in urls.read().split():
                yield Request(url, dont_filter=True, cb_kwargs={"url": url})

    def parse(self, response, url):
        print(time.monotonic() - self.started_at, url, response.text, flush=True)


process = CrawlerProcess(
    {
        "CONCURRENT_REQUESTS": 256,
        "CONCURRENT_REQUESTS_PER_DOMAIN": 8,
        "DOWNLOAD_DELAY": 0.1,
        "RANDOMIZE_DOWNLOAD_DELAY": False,
        "DOWNLOAD_TIMEOUT": 30,
        "RETRY_TIMES": 2,
        "SCHEDULER_PRIORITY_QUEUE": "scrapy.pqueues.DownloaderAwarePriorityQueue",
        "COOKIES_ENABLED": False,
        "HTTPPROXY_ENABLED": False,
        "TELNETCONSOLE_ENABLED": False,
        "LOG_ENABLED": False,
    }
)
process.crawl(ListSpider)
process.start()
