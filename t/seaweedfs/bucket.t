#!/usr/bin/env perl

# A private bucket in SeaweedFS, which checks every signature, and the recipe s3-cache in front of it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use File::Find qw(find);
use Test::More;

use SignedUrls::Bucket;
use SignedUrls::Media;
use SignedUrls::Nginx;
use SignedUrls::Recipe;
use SignedUrls::S3;
use SignedUrls::SeaweedFS;
use SignedUrls::Sign;

# The recipe's host. No name is ever resolved here: each leads to an upstream block on loopback.
my $DOMAIN  = 's3.eu-west-1.amazonaws.com';
my %SECRETS = %SignedUrls::SeaweedFS::SECRETS;
my $LARGE   = join '', map { sprintf '%07d ', $_ } 1 .. 40_000;

sub ini { return "[default]\naws_access_key_id = $_[0]\naws_secret_access_key = $SECRETS{ $_[0] }\n" }

my $t     = with_snippet(SignedUrls::Nginx->new(main => 'worker_processes 2;'), "media.$DOMAIN");
my $store = SignedUrls::SeaweedFS->start($t, $DOMAIN);
make_hls($t, '/hls');
make_dash($t, '/dash');
my %streams;
find(sub { $streams{ $File::Find::name =~ s{.*/html/}{}r } = slurp($_) if -f }, $t->dir . '/html');
$store->create_bucket(media => %streams, large => $LARGE, (map { ($_ => "object $_") } 'a', 'head', 'locked', @AWKWARD_NAMES),
    map { ("sub dir/$_" => "prefixed $_") } 'a', @AWKWARD_NAMES);
$store->create_bucket(other => a => 'other a');

my $key       = "keys: [{ name: AKIDFIRST, secret: $SECRETS{AKIDFIRST} }]";
my $https     = 'proxy_pass https://store$signed_urls_bucket_path;';
my $relayed   = 'proxy_pass http://relay$signed_urls_bucket_path;';
my $cached    = "$relayed proxy_cache cache; proxy_cache_lock on;";
my %locations = (
    path     => [path     => $https],
    hosted   => [hosted   => $https],
    prefix   => [prefix   => $https],
    whole    => [whole    => "$https proxy_cache cache;"],
    direct   => [whole    => $https],
    guessed  => [guessed  => 'proxy_pass http://127.0.0.1:%%PORT_s3%%$signed_urls_bucket_path;'],
    wrongkey => [wrongkey => $https],
    misnamed => [misnamed => $https],
    forged   => [path     => 'proxy_pass https://127.0.0.1:%%PORT_forged%%$signed_urls_bucket_path;'],
    retry    => [path     => 'proxy_pass https://flaky$signed_urls_bucket_path; proxy_next_upstream error http_503; add_header X-Tries $upstream_status;'],
    relayed  => [path     => $relayed],
    rotating => [rotating => $relayed],
    cached   => [path     => $cached],
    other    => [other    => $cached],
    locked   => [path     => 'proxy_pass http://127.0.0.1:%%PORT_slow%%$signed_urls_bucket_path; proxy_cache cache; proxy_cache_lock on; proxy_cache_lock_timeout 60s; proxy_cache_lock_age 60s;'],
    sliced   => [path     => "$cached slice 64k; proxy_set_header Range \$slice_range;"],
    updated  => [path     => "$cached proxy_cache_valid 1s; proxy_cache_use_stale updating; proxy_cache_background_update on;"],
);
$t->write(credentials => ini('AKIDFIRST'), 'relay.log' => '', 'policy.yaml' => <<"END");
default: { $PROTECTION }
buckets:
  path: { url: "https://store.test/media", $key, methods: [GET, PUT] }
  hosted: { url: "https://media.$DOMAIN", region: eu-west-1, $key }
  prefix: { url: "https://store.test/media/sub%20dir", $key }
  other: { url: "https://store.test/other", $key }
  whole: { url: "https://store.test", $key }
  guessed: { url: "http://minio", $key, methods: [GET, PUT] }
  misnamed: { url: "https://wrong.test/media", $key }
  wrongkey: { url: "https://store.test/media", keys: [{ name: AKIDFIRST, secret: not-the-secret-key }] }
  rotating: { url: "https://store.test/media", credentialsFile: credentials }
END
$t->write('forged.crt' => slurp(with_snippet(my $forger = SignedUrls::Nginx->new)->dir . '/tls.crt'));
$t->write('forged.key' => slurp($forger->dir . '/tls.key'));
my $servers = join "\n", map {
    "server { listen 127.0.0.1:%%PORT%%; server_name $_; signed_urls_config policy.yaml; location / {
        signed_urls_bucket $locations{$_}[0]; include snippets/signed-urls-bucket.conf; $locations{$_}[1] } }"
} sort keys %locations;
$t->start(<<"END");
proxy_cache_path cache keys_zone=cache:1m;
proxy_cache_valid 200 206 1h;
merge_slashes off;
add_header X-Cache \$upstream_cache_status;
upstream store { server 127.0.0.1:%%PORT_s3tls%%; }
upstream flaky { server 127.0.0.1:%%PORT_busy%% max_fails=0; server 127.0.0.1:%%PORT_s3tls%% backup; }
upstream relay { server 127.0.0.1:%%PORT_relay%%; keepalive 8; }
$servers
# The relay passes requests to the store unchanged, and logs them. On its second port it is slow.
log_format relay '\$request_method \$request_uri \$status \$connection \$http_authorization';
map \$server_port \$rate { %%PORT_slow%% 200; default 0; }
server {
    listen 127.0.0.1:%%PORT_relay%%;
    listen 127.0.0.1:%%PORT_slow%%;
    access_log %%DIR%%/relay.log relay;
    location / { proxy_pass http://127.0.0.1:%%PORT_s3%%; proxy_set_header Host \$http_host; limit_rate \$rate; }
}
server { listen 127.0.0.1:%%PORT_busy%% ssl; ssl_certificate tls.crt; ssl_certificate_key tls.key; return 503; }
server { listen 127.0.0.1:%%PORT_forged%% ssl; ssl_certificate forged.crt; ssl_certificate_key forged.key; return 200; }
END

sub get { my ($host, $path, @options) = @_; return $t->request(link_to($path), host => $host, @options) }

sub shown { my ($response, @fields) = @_; return join ' ', map { $_ // '-' } @$response{@fields} }

# Returns the relay's log lines since the last call, once there are $count of them.
sub relayed {
    my ($count) = @_;
    my @lines;
    wait_for("$count requests", sub { (@lines = split /\n/, slurp($t->dir . '/relay.log')) >= $count });
    $t->write('relay.log' => '');
    return @lines;
}

sub request_lines { return [map { join ' ', (split)[0 .. 2] } relayed(@_)] }

subtest 'the bucket is private' => sub {
    is $t->request('/media/a', port => 's3')->{code}, 403, 'an unsigned request is refused';
    is get(wrongkey => '/a')->{code}, 403, 'and so is a wrong secret';
    like $t->log, qr/bucket "wrongkey" responded with 403 \(SignatureDoesNotMatch\)/, 'which the log names';
};

subtest 'names and addressing' => sub {
    for my $name ('a', @AWKWARD_NAMES) {
        is get($_ => "/$name")->{body}, "object $name", "$_: $name" for qw(path hosted);
        is get(prefix => "/$name")->{body}, "prefixed $name", "prefix: $name";
    }
    is get(path => '/absent')->{code}, 404, 'a missing object';
    is get($_ => '/')->{code}, 404, "$_: no listing" for qw(path hosted prefix);
    get(path => '/page.xml', method => 'PUT', body => '<a/>', headers => ['Content-Type: application/xml']);
    for my $host (qw(whole direct guessed)) {
        is get($host => '/media/sub dir/a')->{body}, 'prefixed a', "$host: an object in a whole store";
        is get($host => '/media')->{code}, 404, "$host: no listing, request $_" for 1, 2;
        like get($host => '//media')->{code}, qr/^40[45]$/, "$host: no listing after two slashes";
        is get($host => '/media', method => 'HEAD')->{code}, 404, "$host: no HEAD of a bucket";
        is get($host => '/media', headers => ['Range: bytes=0-99'])->{code}, 404, "$host: no part of a listing";
        unlike get($host => '/media/hls')->{body}, qr/main\.m3u8/, "$host: no listing of a directory";
    }
    like $t->log, qr/bucket "whole" responded with a listing/, 'the log names the listing';
    is get(guessed => '/created', method => 'PUT', body => '')->{code}, 404, 'a PUT creates no bucket';
    is get(hosted => '/page.xml')->{body}, '<a/>', 'an XML object is no listing';
    unlike get(path => '/hls')->{body}, qr/main\.m3u8/, 'nor for the name of a directory';
    is_deeply [grep {/amz|seaweed/} keys %{ get(path => '/a') }], [], 'no header of the store';
};

subtest 'HEAD, ranges and conditions' => sub {
    is shown(get(relayed => '/head', method => 'HEAD'), qw(code content-length)), '200 11', 'HEAD';
    is shown(get(cached => '/head', method => 'HEAD'), qw(code content-length)), '200 11', 'HEAD through a cache';
    is shown(get(cached => '/head'), qw(x-cache body)), 'HIT object head', 'which stores the body';
    is_deeply request_lines(2), ['HEAD /media/head 200', 'GET /media/head 200'], 'since it goes as GET';
    is shown(get($_ => '/large', headers => ['Range: bytes=8-14']), qw(code body)), '206 0000002', "$_: a range" for qw(path cached);
    is get(path => '/a', headers => ['If-None-Match: ' . get(path => '/a')->{etag}])->{code}, 304, 'a condition';
    is get(path => '/a', headers => ['Range: bytes=500-'])->{code}, 416, 'a range past the end';
    relayed(1);
};

subtest 'the cache' => sub {
    is get(cached => '/a')->{body}, 'object a', 'one bucket';
    is get(other  => '/a')->{body}, 'other a',  'shares no entry with another behind the same upstream';
    relayed(2);

    is get(sliced => '/large', headers => ['Range: bytes=65528-65542'])->{body}, '0008192 0008193', 'a range across two slices';
    ok get(sliced => '/large')->{body} eq $LARGE, 'all slices';
    is_deeply request_lines(5), [('GET /media/large 206') x 5], 'each of which is fetched once';

    my @waiting = map { $t->connect } 1 .. 5;
    print { $_->{socket} } 'GET ', link_to('/locked'), " HTTP/1.1\r\nHost: locked\r\n\r\n" for @waiting;
    is_deeply [map { $_->read_response('GET')->{body} } @waiting], [('object locked') x 5], 'proxy_cache_lock serves all who wait';
    is_deeply request_lines(1), ['GET /media/locked 200'], 'from one request';
};

subtest 'uploads and background updates' => sub {
    is get(path => '/new +', method => 'PUT', body => 'first', headers => ['Content-Type: text/x-new'])->{code}, 200, 'a PUT';
    is shown(get(updated => '/new +'), qw(content-type body)), 'text/x-new first', 'stores the object and its type';
    is get(path => '/new +', method => 'PUT', body => 'second', headers => ['X-Amz-Copy-Source: /other/a'])->{code}, 200, 'another PUT';
    my @seen;
    wait_for('the update', sub { push @seen, shown(get(updated => '/new +'), qw(x-cache body)); $seen[-1] !~ /first/ });
    ok scalar(grep { $_ eq 'STALE first' } @seen), 'the stale copy is served';
    like $seen[-1], qr/^(HIT|STALE|UPDATING) second$/, 'until a background update has fetched the new one, which is no copy';
};

subtest connections => sub {
    my $client = $t->connect;
    is $client->request(link_to('/head'), host => 'relayed')->{body}, 'object head', "request $_ on one connection" for 1 .. 3;
    my @lines;
    wait_for('the relay', sub { (@lines = slurp($t->dir . '/relay.log') =~ m{^GET /media/head .*}mg) == 3 });
    my %connections = map { ((split)[3] => 1) } @lines;
    is scalar(keys %connections), 1, 'the connection to the bucket is kept alive';
    is shown(get(retry => '/a'), qw(x-tries body)), '503, 200 object a', 'a retry on the next server';
    is get(misnamed => '/a')->{code}, 502, 'a certificate for another name is refused';
    like $t->log, qr/certificate does not match "wrong.test"/, 'for that reason';
    is get(forged => '/a')->{code}, 502, 'an untrusted certificate for the right name is refused';
    like $t->log, qr/certificate verify error/, 'for that reason';
};

subtest 'credentials rotate under load' => sub {
    my @clients = map { $t->connect } 1 .. 8;
    my %responses;
    my $load = sub {
        print { $_->{socket} } 'GET ', link_to('/a'), " HTTP/1.1\r\nHost: rotating\r\n\r\n" for @clients;
        $responses{ shown($_->read_response('GET'), qw(code body)) }++ for @clients;
        @clients = map { $t->connect } @clients;
    };
    my $rotations = 0;
    for my $id (qw(AKIDSECOND AKIDFIRST AKIDSECOND)) {
        $t->write(credentials => substr ini($id), 0, -8);
        $load->();
        $t->write(credentials => ini($id));
        $rotations++;
        wait_for("both workers to use $id", sub { $load->(); (() = $t->log =~ /using the new credentials/g) >= 2 * $rotations });
        relayed(1);
        $load->() for 1, 2;
        like [relayed(16)]->[-1], qr{Credential=$id/}, "$id signs";
    }
    is_deeply [keys %responses], ['200 object a'], "none of $responses{'200 object a'} requests fails";
};
$t->stop;
$t->write('error.log' => '');

subtest 'streams play through the cache' => sub {
    $t->write('policy.yaml' => <<"END")->start(<<'CONF');
default: { $PROTECTION, session: { secret: session-secret, carrier: playlist } }
buckets: { media: { url: "https://store.test/media", $key } }
END
proxy_cache_path streams keys_zone=streams:1m;
log_format cache '$status $upstream_cache_status';
server {
    listen 127.0.0.1:%%PORT%%;
    access_log %%DIR%%/streams.log cache;
    signed_urls_config policy.yaml;
    location / {
        signed_urls_bucket media;
        include snippets/signed-urls-bucket.conf;
        proxy_pass https://127.0.0.1:%%PORT_s3tls%%$signed_urls_bucket_path;
        proxy_cache streams;
        proxy_cache_valid 1h;
        proxy_cache_lock on;
    }
}
CONF
    for my $path (qw(/hls/main.m3u8 /dash/main.mpd)) {
        for my $cache (qw(cold warm)) {
            $t->write('streams.log' => '');
            is frames_played($t->base . link_to($path), qw(-allowed_extensions ALL)), $FRAMES, "$path, $cache";
        }
        like slurp($t->dir . '/streams.log'), qr/\A(?:20[06] HIT\n|404 \S+\n){5,}\z/, 'the second viewer is served from the cache';
    }
    is $t->request('/hls/low/variant0.ts')->{code}, 403, 'a cached segment needs a grant';
    $t->stop;
};

subtest 'the recipe s3-cache' => sub {
    my $recipe = recipe('s3-cache', sub {
        s/127\.0\.0\.53/127.0.0.1:%%PORT_dns%%/;
        $_ .= "upstream media.$DOMAIN { server 127.0.0.1:" . $t->port('s3tls') . '; }';
    });
    with_snippet($recipe)->write('tls.crt' => slurp($t->dir . '/tls.crt'), 's3-secret' => "$SECRETS{AKIDFIRST}\n",
        'policy.yaml' => slurp($recipe->dir . '/policy.yaml') =~ s/AKIDNGINX/AKIDFIRST/r)->start;
    my @orders = ({ ResponseContentDisposition => 'attachment' }, {}, { secret => 'wrong-secret' }, { method => 'PUT' }, map { { Key => $_ } } 'a b', 'a?acl', 'x//y');
    my ($named, $plain, $forged, $upload, @awkward) = presign(boto3 => map { { endpoint => $recipe->base, Key => 'a+b', %$_ } } @orders);
    my @fields = qw(body cache-control x-cache content-disposition);
    is shown($recipe->request(@$named), @fields), 'object a+b private MISS attachment', 'a link with a download name';
    is shown($recipe->request(@$plain), @fields), 'object a+b private HIT -',           'another link shares the copy, but not the name';
    is $recipe->body(@$_), 'status 403', 'the warm cache needs a link to read' for $forged, $upload, [$plain->[0] =~ s/\?.*//r];
    is $recipe->body($plain->[0] =~ s/%2B/+/r), 'object a+b', 'a bare + is not read as a space';
    is_deeply [map { $recipe->body(@$_) } @awkward], ['object a b', 'object a?acl', 'object x//y'], 'awkward names';
    $recipe->stop;
};

$store->stop;
done_testing;
