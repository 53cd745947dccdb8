#!/usr/bin/env perl

# The time and the memory that nginx -t needs for large policies.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use Cases;
use SignedUrls::Nginx;

my %rule = (
    yaml => "  - path: /customers/%1\$d/\n    algorithm: cloudflare\n    secret: secret-of-customer-%1\$d\n",
    json => '{"path": "/customers/%1$d/", "algorithm": "cloudflare", "secret": "secret-of-customer-%1$d"}',
);

print "| Rules | Format | Locations that name the file | Seconds | Peak MiB |\n| ---: | --- | ---: | ---: | ---: |\n";
for ([1, 'yaml', 1], [1000, 'yaml', 1], [10_000, 'yaml', 1], [100_000, 'yaml', 1], [100_000, 'json', 1], [1, 'yaml', 1000], [100_000, 'yaml', 1000]) {
    my ($count, $format, $locations) = @$_;
    my @rules = map { sprintf $rule{$format}, $_ } 1 .. $count;
    my $t     = SignedUrls::Nginx->new(plain => 1)->write("policy.$format" => $format eq 'yaml'
        ? join('', "default: { algorithm: deny }\nexceptions:\n", @rules)
        : '{"default": {"algorithm": "deny"}, "exceptions": [' . join(",\n", @rules) . ']}');
    $t->configure(join "\n", 'server { listen 127.0.0.1:%%PORT%%;', (map {"location /$_/ { signed_urls_config policy.$format; }"} 1 .. $locations), '}');
    my @runs = map {
        succeed(qw(time -f), '%e %M', '-o', $t->dir . '/time', $t->command, '-t');
        [split ' ', slurp($t->dir . '/time')];
    } 1 .. 5;
    printf "| %s | %s | %s | %.2f | %.0f |\n", thousands($count), uc $format, thousands($locations),
        median(map { $_->[0] } @runs), median(map { $_->[1] } @runs) / 1024;
}
