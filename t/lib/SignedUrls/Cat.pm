package SignedUrls::Cat;

# Common Access Tokens with a MAC, on Perl's own digest. They share nothing with the code under test.
# The functions take and return encoded CBOR, so that a test can also write what no signer would.

use strict;
use warnings;

use Digest::SHA qw(hmac_sha256);
use Exporter qw(import);
use List::Util qw(pairmap);

use SignedUrls::Sign;

our @EXPORT = qw($CAT_SECRET integer bytes text array mapping tagged mac0 cat catu);

our $CAT_SECRET = 'right-secret-' x 3;

sub head {
    my ($major, $number) = @_;
    return chr($major << 5 | $number) if $number < 24;
    return pack 'CC', $major << 5 | 24, $number if $number < 256;
    return pack 'Cn', $major << 5 | 25, $number if $number < 65_536;
    return pack 'CQ>', $major << 5 | 27, $number;
}

sub integer { return $_[0] < 0 ? head(1, -1 - $_[0]) : head(0, $_[0]) }
sub bytes   { return head(2, length $_[0]) . $_[0] }
sub text    { return head(3, length $_[0]) . $_[0] }
sub array   { return head(4, scalar @_) . join '', @_ }
sub tagged  { return head(6, $_[0]) . $_[1] }

# The keys are plain numbers or texts, and the values are encoded.
sub mapping {
    my (@pairs) = @_;
    return head(5, @pairs / 2) . join '', pairmap { ($a =~ /^-?\d+$/ ? integer($a) : text($a)) . $b } @pairs;
}

# Options: secret, protected, unprotected, sent (a payload to send in place of the signed one), and
# envelope (a function of the message's four items).
sub mac0 {
    my ($payload, %options) = @_;
    my $protected = bytes($options{protected} // mapping(1 => integer(5)));
    my $mac       = hmac_sha256(array(text('MAC0'), $protected, bytes(''), bytes($payload)), $options{secret} // $CAT_SECRET);
    my $envelope  = $options{envelope} // sub { tagged(61, tagged(17, array(@_))) };
    return unpadded($envelope->($protected, $options{unprotected} // mapping(), bytes($options{sent} // $payload), bytes($mac)));
}

# The claim catu, from pairs of a URL part and [match, value, ...]. A plain value is a text.
sub catu {
    my (@parts) = @_;
    my $matches = sub { mapping(pairmap { $a => ref $b ? $$b : text($b) } @{ $_[0] }) };
    return (312 => mapping(pairmap { $a => $matches->($b) } @parts));
}

# A token with these claims. By default it opens every path for ten minutes. undef removes a claim.
sub cat {
    my %claims = (4 => integer(time + 600), catu(3 => [1 => '/']), @_);
    return mac0(mapping(map { $_ => $claims{$_} } grep { defined $claims{$_} } sort keys %claims));
}

1;
